"""Optional libraries, imported only when they are called for."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, which the '{extra}' extra of blackjax-automala "
            "installs."
        ) from error
