"""Keep an adapted model in step with the user's own, which may change at any time."""

from collections.abc import Callable
from dataclasses import fields, replace

from .._arrays import PyTree
from ._model import Adapter, Model


class Frozen(Adapter):
    """An adapter of a model as it stood at one moment."""

    def has_changed(self) -> bool:
        """Whether the user's model, or any of its data, now differs."""
        raise NotImplementedError

    def check_unchanged(self) -> None:
        if self.has_changed():
            raise ValueError(
                "The model or its data have changed since these draws were made. Put them "
                "back to compute the log likelihood."
            )


class _Following(Adapter):
    """Gives each run the model as it stands then, adapted anew if anything has changed."""

    def __init__(self, adapt: Callable[[], Model], wraps_functions: bool) -> None:
        self._adapt, self._latest = adapt, adapt()
        self.model = replace(self._latest, _adapter=self)
        if wraps_functions:
            self.model = replace(
                self.model, logdensity_fn=self._logdensity, constrain=self._constrain
            )

    def for_run(self, model: Model, seed: int | None) -> Model:
        """A field that the user has replaced stays the user's."""
        current = self._current()
        names = [each.name for each in fields(Model)]
        kept = [n for n in names if getattr(model, n) is not getattr(self.model, n)]
        return replace(current, **{name: getattr(model, name) for name in kept})

    def _current(self) -> Model:
        adapter = self._latest._adapter
        assert isinstance(adapter, Frozen)
        if adapter.has_changed():
            self._latest = self._adapt()
        return self._latest

    def _logdensity(self, position: PyTree) -> PyTree:
        return self._current().logdensity_fn(position)

    def _constrain(self, position: PyTree) -> PyTree:
        return self._current().constrain(position)


def following(adapt: Callable[[], Model], *, wraps_functions: bool) -> Model:
    """`adapt` gives a model with a `Frozen` adapter.

    `wraps_functions` is for one whose functions do not read the user's model at each call.
    """
    return _Following(adapt, wraps_functions).model
