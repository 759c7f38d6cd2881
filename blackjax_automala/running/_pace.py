"""How far a run goes before it reports, saves and can be interrupted."""

import time

import numpy as np

_FIRST_CHUNK = 16
_CHUNK_SECONDS = 0.5
_USUAL_CALLS = 16


class Pace:
    """Learns how many transitions last half a second, or longer with many chains."""

    def __init__(self, calls_per_thread: float) -> None:
        # A call has a fixed cost, so chunks must not shrink as the chains grow many.
        self._seconds = _CHUNK_SECONDS * max(1, calls_per_thread / _USUAL_CALLS)
        self._length = _FIRST_CHUNK
        self._began, self._taken = 0.0, 0

    def begin(
        self,
        done: int,
        total: int,
        fixed_length: int,
        thinning: int = 1,
        block: int = 1,
    ) -> int:
        """Give the chunk's end, in draws. A `fixed_length` other than 0 overrules.

        A chunk ends with a `block` of draws if it can, since a cut one costs its noise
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
        fitting = self._taken * self._seconds / elapsed
        self._length = round(np.clip(fitting, self._length / 2, 8 * self._length)) or 1
