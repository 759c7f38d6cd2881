"""How far a run goes before it reports, saves and can be interrupted."""

import time

import numpy as np

_FIRST_STRETCH = 16
_STRETCH_SECONDS = 0.5


class Pace:
    """Learns how many transitions last about half a second."""

    def __init__(self) -> None:
        self._length = _FIRST_STRETCH
        self._began, self._taken = 0.0, 0

    def begin(
        self,
        done: int,
        total: int,
        fixed_length: int,
        thinning: int = 1,
        block: int = 1,
    ) -> int:
        """Give the stretch's end, in draws. A `fixed_length` other than 0 overrules.

        A stretch ends with a `block` of draws if it can, since a cut one costs its noise
        twice.
        """
        stop = done + max(1, self._length // thinning)
        if stop < total and stop - stop % block > done:
            stop -= stop % block
        if fixed_length:
            stop = done - done % fixed_length + fixed_length
        stop = min(stop, total)
        self._began, self._taken = time.monotonic(), (stop - done) * thinning
        return stop

    def end(self) -> None:
        elapsed = max(time.monotonic() - self._began, 1e-6)
        fitting = self._taken * _STRETCH_SECONDS / elapsed
        self._length = round(np.clip(fitting, self._length / 2, 8 * self._length)) or 1
