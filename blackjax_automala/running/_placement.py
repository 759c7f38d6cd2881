"""How chains are spread over threads, calls of the model, devices and processes."""

from typing import Any, NamedTuple

import jax
import joblib
import numpy as np
from jax.sharding import Mesh

from ..mcmc._arguments import check_choice
from ._gradient import Gradient, NativeGradient

_METHODS = ("auto", "sequential", "parallel", "vectorized", "sharded")
# A call of a JAX program holds the interpreter's lock for about as long as the first of
# these. Beyond the second, sharing calls saves less than an even load does.
_SECONDS_FOR_THREADS, _SECONDS_FOR_OWN_CALLS = 2e-5, 1e-3
# The host takes about as long to advance so many values as a call of a device does. A chain
# counts as its coordinates, and this many more.
_VALUES_FOR_OVERLAP, _VALUES_PER_CHAIN = 2**14, 64


class Group(NamedTuple):
    """Chains whose gradients go into the same calls, on one thread."""

    chains: range
    device: Any = None  # None for the default one
    is_vectorised: bool = False


class Placement(NamedTuple):
    num_chains: int
    num_threads: int
    fuse: bool | None = None
    fixed_groups: tuple[Group, ...] = ()  # of this process, unless the clock may choose
    is_vectorised: bool = False
    is_shared: bool = False  # with other processes

    def groups(self, gradient: Gradient) -> list[Group]:
        """Where the clock chooses, every choice gives the same draws."""
        if self.fixed_groups:
            return list(self.fixed_groups)
        seconds, length = gradient.least_seconds, self.num_chains
        if isinstance(gradient, NativeGradient) or self.fuse is False:
            length = 1
        elif (
            self.fuse is None
            and self.num_threads > 1
            and seconds > _SECONDS_FOR_THREADS
        ):
            length = (
                1
                if seconds > _SECONDS_FOR_OWN_CALLS
                else -(-length // self.num_threads)
            )
        length = min(length, gradient.most_rows)
        chains = range(self.num_chains)
        return [Group(chains[first : first + length]) for first in chains[::length]]


def place_on_accelerators(num_chains: int, size: int, fuse: bool | None) -> Placement:
    """Each device has two groups if the host has much to do for each step.

    The device then computes one group's gradients while the host advances the other.
    """
    method = "sharded" if jax.device_count() > 1 else "vectorized"
    whole = place_chains(method, num_chains, None, fuse)
    length = len(whole.fixed_groups[0].chains)
    if length % 2 or length * (size + _VALUES_PER_CHAIN) < _VALUES_FOR_OVERLAP:
        return whole
    groups = tuple(
        group._replace(chains=chains)
        for group in whole.fixed_groups
        for chains in (group.chains[: length // 2], group.chains[length // 2 :])
    )
    return whole._replace(num_threads=len(groups), fixed_groups=groups)


def place_chains(
    chain_method: str, num_chains: int, mesh: Mesh | None, fuse: bool | None = None
) -> Placement:
    check_choice("chain_method", chain_method, _METHODS)
    if chain_method == "auto":
        is_shared = mesh is not None or jax.process_count() > 1
        chain_method = "sharded" if is_shared else "parallel"
    if mesh is not None and chain_method != "sharded":
        raise ValueError(f"A mesh needs chain_method='sharded', not {chain_method!r}.")
    if chain_method in ("sequential", "parallel"):
        cores = joblib.cpu_count() if chain_method == "parallel" else 1
        return Placement(num_chains, min(cores, num_chains), fuse)
    if chain_method == "vectorized":
        return Placement(
            num_chains, 1, fuse, (Group(range(num_chains), None, True),), True
        )
    devices = _default_devices(num_chains) if mesh is None else mesh.devices.ravel()
    if num_chains % len(devices):
        raise ValueError(
            f"num_chains={num_chains} must be a multiple of the {len(devices)} devices "
            "of the mesh."
        )
    length = num_chains // len(devices)
    groups = tuple(
        Group(range(index * length, (index + 1) * length), device, length > 1)
        for index, device in enumerate(devices)
        if device.process_index == jax.process_index()
    )
    return Placement(
        num_chains, len(groups), fuse, groups, length > 1, len(groups) < len(devices)
    )


def _default_devices(num_chains: int) -> np.ndarray:
    """Take as many devices as divide the chains; all of them if processes share work."""
    devices = np.array(jax.devices())
    if jax.process_count() > 1:
        return devices
    return devices[: max(n for n in range(1, len(devices) + 1) if num_chains % n == 0)]
