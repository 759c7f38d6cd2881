"""The user's model as a run needs it."""

from typing import NamedTuple

from ..models._model import Model
from ._evaluation import Evaluator


class Target(NamedTuple):
    model: Model
    evaluate: Evaluator
