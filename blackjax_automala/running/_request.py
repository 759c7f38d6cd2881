"""The arguments that `sample` and `sample_tempered` have in common, checked."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from .._arrays import LogDensityFn, PyTree, is_concrete, standard_promotion
from ..adaptation._schedule import count_steps
from ..mcmc._arguments import check_choice, check_count, check_positive
from ..models._model import Model
from ..results._result import SampleResult

ALGORITHMS = ("autohmc", "automala")


@dataclass(frozen=True, kw_only=True)
class Request:
    rng_key: Array
    logdensity_fn: LogDensityFn | Model
    initial_position: PyTree
    num_samples: int | None
    num_chains: int
    algorithm: str
    num_warmup: int | None
    initial_values: Mapping[str, Any] | None
    start_per_chain: bool
    target_ess: float | None
    max_samples: int
    thinning: int
    transform: Callable | None
    forward_mode_differentiation: bool
    chain_method: str
    mesh: Mesh | None
    progress: bool | None
    show_rounds: bool
    checkpoint: str | os.PathLike | None
    var_names: Sequence[str] | None
    warm_start: SampleResult | None = None

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        for name in ("num_chains", "thinning", "max_samples"):
            check_count(name, getattr(self, name))
        if self.num_samples is not None:
            check_count("num_samples", self.num_samples)
        if self.num_warmup is not None:
            check_count("num_warmup", self.num_warmup)
            count_steps(self.num_warmup, None, 0)
        if self.target_ess is not None:
            check_positive("target_ess", self.target_ess)
        if not isinstance(self.warm_start, SampleResult | None):
            raise TypeError(
                "warm_start must be the result of an earlier call of sample."
            )
        if self.warm_start and (
            self.initial_values is not None or self.start_per_chain
        ):
            raise ValueError("warm_start sets the starts, so give no others.")
        if not callable(self.model.logdensity_fn):
            raise TypeError("logdensity_fn must be a function or a Model.")
        if not is_concrete((self.rng_key, self.initial_position)):
            raise TypeError(
                "sample() cannot be traced. Under jit or vmap, use the kernels."
            )

    @property
    def model(self) -> Model:
        if isinstance(self.logdensity_fn, Model):
            return self.logdensity_fn
        return Model(self.logdensity_fn, None, None)  # type: ignore[arg-type]

    @property
    def source_of_starts(self) -> str:
        if self.warm_start is not None:
            return "warm_start"
        return "initial_position" if self.initial_values is None else "initial_values"

    @contextmanager
    def jax_settings(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(standard_promotion())
            if self.model._adapter.runs_outside_jax:
                stack.enter_context(jax.enable_x64(True))
                stack.enter_context(
                    jax.default_device(jax.local_devices(backend="cpu")[0])
                )
            yield
