"""Errors that a model raises at some positions, as a solver does that gives up."""

import threading

import numpy as np

from ..engine._driver import Answer
from ._devices import is_out_of_memory, naming_lack_of_memory


class Failures:
    """Such a position has no density, as in Stan. Any other error ends the run."""

    def __init__(self) -> None:
        self._count, self._first_cause = 0, ""
        self._sound: np.ndarray | None = None  # a row at which the model has worked
        self._lock = threading.Lock()

    def as_rejections(self, answer: Answer) -> Answer:
        def guarded(rows: np.ndarray, count: int, answers: np.ndarray) -> None:
            try:
                answer(rows, count, answers)
            except Exception as error:
                arguments = answer, rows, count, answers, error
                if is_out_of_memory(error) or not self._reject(*arguments):
                    with naming_lack_of_memory("the model's gradients"):
                        raise
            if self._sound is None:
                self._sound = rows[0].copy()

        return guarded

    def notes(self) -> list[str]:
        if not self._count:
            return []
        return [
            f"The model raised an error at {self._count} trial points, which were "
            f"rejected. The first was: {self._first_cause}"
        ]

    def _reject(
        self,
        answer: Answer,
        rows: np.ndarray,
        count: int,
        answers: np.ndarray,
        error: Exception,
    ) -> bool:
        """Answer row by row. Tell whether the error belongs to some of the positions."""

        def alone(row: np.ndarray) -> np.ndarray | None:
            found = np.empty_like(answers)
            try:
                answer(np.tile(row, (len(rows), 1)), 1, found)
            except Exception:
                return None
            return found[0]

        if self._sound is None or alone(self._sound) is None:
            return False
        each = list(map(alone, rows[:count]))
        for index, found in enumerate(each):
            answers[index] = np.nan if found is None else found
        num_failed = sum(found is None for found in each)
        with self._lock:
            self._count += num_failed
            self._first_cause = self._first_cause or _cause_of(error)
        return num_failed > 0


def _cause_of(error: Exception) -> str:
    """JAX puts the traceback of a callback before its error."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return next((line for line in lines[::-1] if "Error: " in line), lines[0]).strip()
