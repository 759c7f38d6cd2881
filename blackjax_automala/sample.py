"""From a log density to checked draws in one call."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array
from jax.sharding import Mesh

from ._arrays import LogDensityFn, PyTree
from .adaptation._autohmc import AutoHMCMove
from .adaptation._automala import AutoMALAMove
from .adaptation._learned import Options
from .adaptation._move import Move
from .evidence._output import EvidenceOutput
from .evidence._prior import Normaliser
from .mcmc._automala import AutoMALAKernel
from .models._model import Model
from .results._result import SampleResult
from .running._completion import complete
from .running._output import Output
from .running._request import Request
from .running._run import Run
from .running._target import Target
from .running._warm_start import earlier_tuning


def sample(
    rng_key: Array,
    logdensity_fn: LogDensityFn | Model,
    initial_position: PyTree = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    *,
    algorithm: str = "autohmc",
    num_warmup: int | None = None,
    initial_values: Mapping[str, Any] | None = None,
    start_per_chain: bool = False,
    target_ess: float | None = None,
    max_samples: int = 100_000,
    reparameterize: bool = True,
    thinning: int | None = None,
    transform: Callable[[PyTree], PyTree] | None = None,
    forward_mode_differentiation: bool = False,
    chain_method: str = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    show_rounds: bool = False,
    checkpoint: str | os.PathLike | None = None,
    var_names: Sequence[str] | None = None,
    warm_start: SampleResult | None = None,
    evidence: bool = False,
    fuse: bool | None = None,
) -> SampleResult:
    """Warm up several chains, draw from them, and check the draws.

    On a CPU the run is in float64 if the model can be traced so, and the draws have the
    position's own type. Ctrl-C or SIGTERM while sampling returns the draws made so far.

    Parameters
    ----------
    rng_key
        A JAX random key.
    logdensity_fn
        Maps a position to its log density, or is a `Model` from an adapter such as
        `from_stan`. Other arrays of the same shapes compile nothing new.
    initial_position
        An unconstrained pytree. Each chain starts within 2 of it in every coordinate, and
        closer where the log density is not finite or falls steeply. A `Model` has its own.
    num_samples
        Draws kept in each chain; by default 1000. With `target_ess`, the least number.
        If neither this, `thinning` nor `target_ess` is given, a run that fails its checks
        goes on with more thinning, up to 32 and about four million gradients.
    num_chains
        Number of chains. autoHMC's chains pool what they learn in warm-up.
    algorithm
        "autohmc" or "automala".
    num_warmup
        Warm-up transitions. By default autoHMC takes as many as the posterior needs, up
        to 1000, and autoMALA takes 4094.
    initial_values
        Starts for a `Model`, by name and on its own scale. They are used as given, and
        the parameters left out are dispersed.
    start_per_chain
        Whether `initial_position` or `initial_values` has a leading axis with one start
        for each chain. Those starts are used as given.
    target_ess
        Draw until every kept value has an R-hat of at most 1.01 and this strict ESS:
        the least of those of the bulk, the tails and the spread.
    max_samples
        The most draws in each chain that `target_ess` may take. The run then ends with a
        warning, as it does if the draws fill a third of the free memory.
    reparameterize
        Whether autoHMC's warm-up may learn a change of variables.
    thinning
        Transitions for each kept draw.
    transform
        A JAX function from a draw to what is kept of it.
    forward_mode_differentiation
        For a log density with a `while_loop` or a solver that has no reverse mode.
    chain_method
        "sequential", "parallel" (one thread a core), "vectorized" or "sharded" (over
        devices). "auto" is parallel on a CPU and sharded over processes. On accelerators it
        vectorises the gradients of each device's chains, if the density allows that.
    mesh
        The devices of "sharded"; by default all that divide the chains evenly.
    progress
        Whether to show progress; by default only in a terminal or notebook.
    show_rounds
        Whether to print one line for each round of warm-up.
    checkpoint
        A directory in which to save the run. The same call resumes from it, and a
        larger `num_samples` extends it.
    var_names
        The variables to keep; by default all. The checks then cover the log density too.
    warm_start
        An earlier result for the same model, perhaps with other data. A quarter of the
        chains start at its last draws, and warm-up ends early if its tuning still fits.
        Parameters whose shapes have changed start afresh.
    evidence
        Whether to estimate `log_evidence` and `log_evidence_error` from the draws.
    fuse
        Whether one call of a JAX density serves several chains, which saves some
        microseconds for each gradient. By default chains share calls unless a gradient is
        slow enough to gain from threads. The draws are the same either way.

    Warns
    -----
    SamplingWarning
        For each reason found not to trust the draws.

    Raises
    ------
    BiasedDrawsError
        If rounding has biased the draws, even in the model's widest precision.
    Exception
        What the model raises, unless that only rejects some positions. If there are draws
        by then, they are in its `result`.
    CheckpointError
        If the checkpoint is damaged, in use, or from another model or other settings.
    MemoryError
        If the draws would not fit in memory.

    Examples
    --------
    >>> result = sample(jax.random.key(0), lambda x: -0.5 * jnp.sum(x**2), jnp.zeros(3))
    >>> result.draws.shape
    (4, 1000, 3)
    """
    request = Request(
        rng_key=rng_key,
        logdensity_fn=logdensity_fn,
        initial_position=initial_position,
        num_samples=num_samples,
        num_chains=num_chains,
        algorithm=algorithm,
        num_warmup=num_warmup,
        initial_values=initial_values,
        start_per_chain=start_per_chain,
        target_ess=target_ess,
        max_samples=max_samples,
        thinning=thinning,
        transform=transform,
        forward_mode_differentiation=forward_mode_differentiation,
        chain_method=chain_method,
        mesh=mesh,
        progress=progress,
        show_rounds=show_rounds,
        checkpoint=checkpoint,
        var_names=var_names,
        warm_start=warm_start,
        evidence=bool(evidence),
        fuse=fuse,
    )

    def prepare(request: Request) -> Run:
        target = Target(request)
        move = _choose_move(request, target, bool(reparameterize))
        return Run(request, target, move, _choose_outputs(request, target))

    return complete(request, prepare, SampleResult)


def _choose_move(request: Request, target: Target, reparameterize: bool) -> Move:
    if request.algorithm == "automala":
        return AutoMALAMove(AutoMALAKernel())
    earlier = None
    if request.warm_start is not None:
        earlier = earlier_tuning(request.warm_start, target.model, target.layout)
    return AutoHMCMove(Options(reparameterize, request.num_warmup is None), earlier)


def _choose_outputs(request: Request, target: Target) -> list[Output]:
    """Beside the draws and the checks, which every run has."""
    outputs: list[Output] = []
    if request.evidence:
        outputs.append(EvidenceOutput(request, target, Normaliser(request, target)))
    return outputs
