"""R-hat and effective sample sizes of arrays with the axes (chain, draw, element).

The definitions are those of Vehtari et al. (2021), as in ArviZ and BlackJAX. They are
in NumPy because BlackJAX's compile anew for each shape of the draws.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

MIN_DRAWS = 8
_BATCHES_PER_CHAIN = 16


class Diagnostics(NamedTuple):
    """NaN for an element that never varies."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


def diagnose(draws: np.ndarray) -> Diagnostics:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    split = np.ascontiguousarray(np.moveaxis(split, 2, 0), np.float64)
    with np.errstate(all="ignore"):
        low, median, high = np.quantile(split, [0.05, 0.5, 0.95], (1, 2), keepdims=True)
        scores = _normal_scores(split)
        folded = _normal_scores(np.abs(split - median))
        return Diagnostics(
            np.fmax(_rhat(scores), _rhat(folded)),
            _ess(scores),
            np.fmin(_ess(1.0 * (split <= low)), _ess(1.0 * (split <= high))),
        )


def variance_of_mean(series: np.ndarray) -> np.ndarray:
    """For each entry of an array with the axes (entry, chain, draw)."""
    half = series.shape[2] // 2
    split = np.concatenate([series[..., :half], series[..., -half:]], axis=1)
    with np.errstate(all="ignore"):
        return np.nan_to_num(split.var(axis=(1, 2)) / _ess(split))


def screen(draws: np.ndarray) -> np.ndarray:
    """A rough ESS in one pass: the lesser of the batch means' and the batch spreads'."""
    num_chains, length, size = draws.shape
    batch = max(2, length // _BATCHES_PER_CHAIN)
    count = length // batch
    means, squares = np.empty((2, num_chains, count, size))
    with np.errstate(all="ignore"):
        centre = draws[0, 0].astype(np.float64)
        for chain in range(num_chains):
            rows = (draws[chain, : count * batch] - centre).reshape(count, batch, size)
            means[chain] = np.einsum("bij->bj", rows) / batch
            squares[chain] = np.einsum("bij,bij->bj", rows, rows) / batch
        mean = means.mean((0, 1))
        spreads = squares - 2 * mean * means + mean**2
        variance = spreads.mean((0, 1))
        worst = np.maximum(
            means.var((0, 1)) / variance, spreads.var((0, 1)) / (2 * variance**2)
        )
        return num_chains * count / worst


def _normal_scores(split: np.ndarray) -> np.ndarray:
    """Replace values by the normal quantiles of their ranks, averaged over ties."""
    flat = split.reshape(len(split), -1)
    quantiles = _quantiles(flat.shape[1])
    scores = np.empty_like(flat)
    for row, values in zip(scores, flat, strict=True):
        order = np.argsort(values)
        ordered = values[order]
        edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
        row[order] = np.repeat(quantiles[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(split.shape)


@lru_cache(maxsize=1)
def _quantiles(size: int) -> np.ndarray:
    """For the ranks 1, 1.5, 2 and so on."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _variances(split: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = split.shape[2]
    within = split.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + split.mean(axis=2).var(1, ddof=1)


def _rhat(split: np.ndarray) -> np.ndarray:
    within, total = _variances(split)
    return np.sqrt(total / within)


def _ess(split: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence on the autocorrelation pooled over chains."""
    size, num_chains, length = split.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(split - split.mean(axis=2, keepdims=True), padded)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)
    covariances = fft.irfft(power, padded)[:, : length // 2 * 2] / length
    within, total = _variances(split)
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    pairs = np.maximum(correlations.reshape(size, -1, 2).sum(axis=2), 0)
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1) - 1
    count = num_chains * length
    return np.where(total > 0, count / np.maximum(time, 1 / np.log10(count)), np.nan)
