"""The arguments that `sample` and `sample_tempered` have in common, checked."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._arrays import LogDensityFn, PyTree, is_concrete, is_x64, standard_promotion
from ..adaptation._schedule import count_steps
from ..mcmc._arguments import check_choice, check_count, check_positive
from ..models._model import Model
from ..results._result import SampleResult
from ..storage._checkpoint import saved_settings
from ._devices import full_precision, on_the_host
from ._noise import read_key_data
from ._precision import Precision
from ._signals import sigterm_as_interrupt
from ._warm_start import own_position

ALGORITHMS = ("autohmc", "automala")
DEFAULT_NUM_SAMPLES = 1000
CANNOT_BE_TRACED = (
    "sample() cannot be traced. Under jit or vmap, use the kernels: "
    "autohmc_adaptation, and then autohmc."
)


@dataclass(frozen=True, kw_only=True)
class Request:
    rng_key: Array
    logdensity_fn: LogDensityFn | Model
    initial_position: PyTree = None
    num_samples: int | None = None
    num_chains: int = 4
    algorithm: str = "autohmc"
    num_warmup: int | None = None
    initial_values: Mapping[str, Any] | None = None
    start_per_chain: bool = False
    target_ess: float | None = None
    max_samples: int = 100_000
    thinning: int | None = None
    transform: Callable | None = None
    forward_mode_differentiation: bool = False
    chain_method: str = "auto"
    mesh: Mesh | None = None
    progress: bool | None = None
    show_rounds: bool = False
    checkpoint: str | os.PathLike | None = None
    var_names: Sequence[str] | None = None
    warm_start: SampleResult | None = None
    evidence: bool = False
    fuse: bool | None = None
    is_x64: bool = field(default_factory=is_x64)  # the caller's mode
    precision: Precision = Precision.OWN

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        for name in ("num_chains", "max_samples"):
            check_count(name, getattr(self, name))
        for name in ("num_samples", "thinning"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if not isinstance(self.fuse, bool | np.bool_ | None):
            raise TypeError(f"fuse must be True, False or None, not {self.fuse!r}.")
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
            raise TypeError(CANNOT_BE_TRACED)

    @property
    def model(self) -> Model:
        if isinstance(self.logdensity_fn, Model):
            return self.logdensity_fn
        return Model(self.logdensity_fn, None, None)  # type: ignore[arg-type]

    @property
    def is_widened(self) -> bool:
        """Whether the run computes in float64 where its caller would not."""
        return self.precision != Precision.OWN

    @property
    def written_start(self) -> PyTree:
        """The user's own, if any. Reading an adapter's start would search for it."""
        if self.initial_position is not None or type(self.model) is not Model:
            return self.initial_position
        if self.model.initial_position is None and self.warm_start is not None:
            return own_position(self.warm_start)
        return self.model.initial_position

    @cached_property
    def key_data(self) -> list[int]:
        return read_key_data(self.rng_key)

    @cached_property
    def saved_settings(self) -> dict[str, Any] | None:
        return None if self.checkpoint is None else saved_settings(self.checkpoint)

    @property
    def model_seed(self) -> int | None:
        """For the model's own randomness, which before format 4 did not follow the key."""
        if self.saved_settings and self.saved_settings.get("model_seed") is None:
            return None
        return int(np.random.SeedSequence(self.key_data).generate_state(1)[0] >> 1)

    @property
    def needs_constants(self) -> bool:
        """A run that is resumed keeps the log density that it began with."""
        if self.saved_settings:
            return bool(self.saved_settings.get("with_constants"))
        return self.evidence

    @property
    def leaves_length_open(self) -> bool:
        """Whether a run that fails its checks may go on."""
        return (self.num_samples, self.thinning, self.target_ess) == (None, None, None)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """The settings of JAX, and the handling of signals, under which a run is made."""
        with ExitStack() as stack:
            stack.enter_context(sigterm_as_interrupt())
            stack.enter_context(standard_promotion())
            is_foreign = self.model._adapter.runtime.is_outside_jax
            stack.enter_context(
                jax.enable_x64(self.is_x64 or self.is_widened or is_foreign)
            )
            if is_foreign:
                stack.enter_context(on_the_host())
            stack.enter_context(full_precision())
            yield
