"""The paper's Algorithms 1 to 3, line by line, in NumPy and with nothing skipped."""

from typing import NamedTuple

import numpy as np


class Randomness(NamedTuple):
    eta: float
    standard_normal: np.ndarray
    a: float
    b: float
    uniform: float


def leapfrog(target, x, p, epsilon, variances):
    """One step and a momentum flip: an involution."""
    p = p + epsilon / 2 * target(x)[1]
    x = x + epsilon * variances * p
    return x, -(p + epsilon / 2 * target(x)[1])


def log_ratio(target, x, p, epsilon, variances):
    new_x, new_p = leapfrog(target, x, p, epsilon, variances)
    after = target(new_x)[0] - np.sum(variances * new_p**2) / 2
    ratio = after - (target(x)[0] - np.sum(variances * p**2) / 2)
    return ratio if np.isfinite(ratio) else -np.inf


def select_exponent(ell, a, b):
    """Algorithm 2, where `ell(j)` is the log ratio at the step times 2^j."""
    delta = int(ell(0) >= np.log(b)) - int(ell(0) <= np.log(a))
    j = 0
    if delta == 0:
        return j
    while True:
        j += delta
        if delta == 1 and ell(j) < np.log(b):
            return j - 1
        if delta == -1 and ell(j) > np.log(a):
            return j


def transition(
    target, x, epsilon_init, variances, random, is_adjusted, symmetric=False
):
    """Algorithm 1. Returns the next position and both step sizes."""
    mixed = (random.eta / np.sqrt(variances) + 1 - random.eta) ** -2
    p = random.standard_normal / np.sqrt(mixed)

    def search(x, p):
        def ell(j):
            ratio = log_ratio(target, x, p, epsilon_init * 2.0**j, mixed)
            return -abs(ratio) if symmetric else ratio

        j = select_exponent(ell, random.a, random.b)
        return epsilon_init * 2.0**j, j

    epsilon, j = search(x, p)
    new_x, new_p = leapfrog(target, x, p, epsilon, mixed)
    reverse_epsilon, reverse_j = search(new_x, new_p)
    alpha = np.exp(min(0, log_ratio(target, x, p, epsilon, mixed)))
    accepts = not is_adjusted or (j == reverse_j and random.uniform <= alpha)
    return (new_x if accepts else x), epsilon, reverse_epsilon


def warm_up(target, x, randomness, num_rounds, t_unadj):
    """Algorithm 3. `randomness` yields the random numbers of each transition."""
    epsilon_init, variances = 1.0, np.ones(len(x))
    for r in range(1, num_rounds + 1):
        draws, epsilons = [], []
        for t in range(1, 2**r + 1):
            x, forward, reverse = transition(
                target, x, epsilon_init, variances, next(randomness), t > t_unadj
            )
            draws.append(x)
            epsilons.append((forward + reverse) / 2)
        epsilon_init = np.mean(epsilons)
        is_frozen = np.ptp(draws, axis=0) == 0
        variances = np.where(is_frozen, variances, np.var(draws, axis=0, ddof=1))
    return x, epsilon_init, variances
