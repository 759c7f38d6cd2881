"""From a log density with separated modes to checked draws and the evidence."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array
from jax.sharding import Mesh

from .._arrays import LogDensityFn, PyTree
from ..mcmc._autohmc import AutoHMCRecipe
from ..mcmc._automala import AutoMALARecipe
from ..models._model import Model, Prior
from ..results._names import Naming, listed
from ..running._conclusion import conclude
from ..running._noise import key_words
from ..running._request import Request
from ..running._starts import read_starts
from ._learning import TemperingScheme
from ._reference import Reference, mismatched
from ._result import TemperedResult
from ._run import TemperedRun


def sample_tempered(
    rng_key: Array,
    logdensity_fn: LogDensityFn | Model,
    initial_position: PyTree = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    *,
    reference: Reference | None = None,
    fit_gaussian: bool = True,
    algorithm: str = "autohmc",
    num_warmup: int | None = None,
    initial_values: Mapping[str, Any] | None = None,
    start_per_chain: bool = False,
    target_ess: float | None = None,
    max_samples: int = 100_000,
    thinning: int = 2,
    transform: Callable[[PyTree], PyTree] | None = None,
    forward_mode_differentiation: bool = False,
    chain_method: str = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    show_rounds: bool = False,
    checkpoint: str | os.PathLike | None = None,
) -> TemperedResult:
    """Sample across separated modes by parallel tempering, and estimate the evidence.

    Each chain is a ladder of its own. Warm-up, 500 scans by default, sets the number of
    temperatures, their spacing and the move at each. A draw is kept after every
    `thinning` scans. Other arguments are as in `sample`.

    Parameters
    ----------
    reference
        A distribution that covers every mode. By default it is the prior of a NumPyro or
        PyMC model. Without one, warm-up fits a wide Gaussian to the modes that it finds.
    fit_gaussian
        Whether the ladder has a second leg, to a Gaussian fitted to the target. That
        brings more round trips and a more precise evidence.

    Examples
    --------
    >>> two_modes = lambda x: -0.5 * jnp.sum((jnp.abs(x) - 8) ** 2)
    >>> result = sample_tempered(jax.random.key(0), two_modes, jnp.zeros(2))
    >>> result.log_evidence, result.log_evidence_error
    """
    request = Request.pick(locals())
    if not isinstance(reference, Reference | None) or not all(
        map(callable, reference or ())
    ):
        raise TypeError("reference must be a Reference(logdensity_fn, sample_fn).")
    recipe = AutoHMCRecipe() if algorithm == "autohmc" else AutoMALARecipe()
    with request.jax_settings():
        prior = Prior(*reference) if reference else request.model._adapter.prior()
        cautions = []
        if prior and (stray := _stray_names(request, prior)):
            if reference:
                cautions.append(
                    f"The reference's draws do not follow its logdensity_fn in {stray}, so "
                    "a wide Gaussian took its place. Make the two agree."
                )
            prior = reference = None
        name = "reference" if reference else "prior" if prior else "wide Gaussian"
        scheme = TemperingScheme(recipe, bool(fit_gaussian), prior is not None)
        run = TemperedRun(request, scheme, prior, name)
        run.problems += cautions
        with run.session():
            run.start()
            run.warm_up()
            run.draw()
        return conclude(run)


def _stray_names(request: Request, prior: Prior) -> str:
    model = request.model._adapter.for_run(request.model, None)
    starts = read_starts(
        model,
        request.initial_position,
        request.initial_values,
        request.num_chains,
        request.start_per_chain,
    )
    stray = mismatched(prior, starts.example, key_words(request.rng_key))
    return listed(
        Naming(starts.layout, *model._adapter.naming()).coordinates(stray[:4])
    )
