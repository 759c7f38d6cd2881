"""The wait for a tiny Stan program in a new process, against Stan's own call."""

import tempfile
from functools import partial

import jax
import numpy as np
import stanli

from blackjax_automala import from_stan, sample

from .processes import in_new_process
from .timing import Row, seconds

_CODE = "parameters {{ vector[{0}] x; }} model {{ x ~ normal({0}, 2); }}"


def _ours(size: int) -> float:
    return seconds(
        lambda: sample(jax.random.key(0), from_stan(_CODE.format(size))).draws
    )


def _stan(size: int) -> float:
    return seconds(
        lambda: stanli.Model(stan_code=_CODE.format(size)).sample(chains=4, refresh=0)
    )


def stan_call() -> list[Row]:
    """Seconds from a program's text to its draws, imports left out."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (in_new_process(partial(_ours, n), cache) for n in range(2, 8))
    peer = float(np.median([in_new_process(partial(_stan, n)) for n in range(3, 8)]))
    times = {"the very first call": first, "a program never seen": np.median(later)}
    return [Row(case, float(t), peer, peer / t) for case, t in times.items()]
