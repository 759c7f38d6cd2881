"""NumPyro models."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import PyTree, standard_promotion
from .._extras import import_extra
from ._indices import check_indices
from ._model import (
    Adapter,
    Arrays,
    Data,
    Model,
    Prior,
    blame_data,
    outside_support,
    over_draws,
    refuse_discrete,
    shaped,
)


@standard_promotion()
def from_numpyro(model: Callable, /, *args: Any, **kwargs: Any) -> Model:
    """Adapt a NumPyro model function, given the arguments to call it with.

    Discrete latent variables that NumPyro can enumerate are summed out, and have no draws.
    """
    adapter = _NumPyro(model, args, kwargs)
    start, potential, constrain, _ = adapter.initialize()
    check_indices(lambda z: (potential(z), constrain(z)), start.z)
    return Model(
        lambda position: -potential(position), start.z, constrain, {}, {}, adapter
    )


class _NumPyro(Adapter):
    def __init__(self, model: Callable, args: tuple, kwargs: dict[str, Any]) -> None:
        self._numpyro = import_extra("numpyro", "numpyro")
        self._model, self._args, self._kwargs = model, args, kwargs
        self._start: PyTree = None
        # This trace is only for the sites, so its values need not be valid.
        with self._numpyro.validation_enabled(False):
            sites = self._trace(self._numpyro.infer.init_to_uniform(radius=0.5))
        self._sites, latent = sites, _latent(sites)
        if fixed := [name for name, site in sites.items() if _is_unfitted(site)]:
            self.warnings = (
                f"numpyro.param holds {fixed} fixed at the initial value, as if that were "
                "known. To infer it, use numpyro.sample. To fix it on purpose, give it a "
                "value with numpyro.handlers.substitute.",
            )
        # CircularReparam samples an angle on the whole line, and wraps it.
        self.unchecked = [
            name
            for name in latent
            if sites.get(name.removesuffix("_unwrapped"), {}).get("type")
            == "deterministic"
        ]
        if self.unchecked:
            self.missing_constants = (
                f"the circular {self.unchecked} has no finite integral"
            )
        discrete = {
            n: s["fn"] for n, s in latent.items() if s["fn"].support.is_discrete
        }
        self._summed_out = list(discrete)
        self._shapes = {
            n: np.shape(s["value"]) for n, s in latent.items() if n not in discrete
        }
        if endless := [
            n for n, law in discrete.items() if not law.has_enumerate_support
        ]:
            raise refuse_discrete(endless, " and which NumPyro cannot enumerate")
        if discrete and not self._shapes:
            raise refuse_discrete(self._summed_out, ", and no continuous ones")
        if discrete:
            import_extra("funsor", "numpyro")

    def initialize(self) -> Any:
        """Try a narrow search, then NumPyro's own, then its other strategies."""
        infer = self._numpyro.infer
        strategies = (
            infer.init_to_uniform(radius=0.5),
            *[infer.init_to_uniform()] * 2,
            infer.init_to_median(),
            infer.init_to_sample(),
            infer.init_to_feasible(),
            infer.init_to_uniform(radius=10),
        )
        failures = []
        for seed, strategy in enumerate(strategies):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings(
                        "ignore", "(Site .*: )?Out-of-support values"
                    )
                    found = infer.util.initialize_model(
                        jax.random.key(seed),
                        self._model,
                        init_strategy=strategy,
                        model_args=self._args,
                        model_kwargs=self._kwargs,
                        validate_grad=False,
                    )
            except (RuntimeError, ValueError, NotImplementedError) as error:
                failures.append(error)
            else:
                self._start = found[0].z
                return found
        self._check_indices()
        if cause := self._blame(self._sites):
            raise ValueError(
                f"No start has a finite log density.{cause}"
            ) from failures[0]
        raise failures[0]

    def _check_indices(self) -> None:
        """An index that is out of range can also give NaN."""

        def values(given: dict[str, Any]) -> list:
            sites = self._trace_with(given).values()
            return [site["value"] for site in sites if site["type"] == "sample"]

        check_indices(values, {n: s["value"] for n, s in _latent(self._sites).items()})

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return self._shapes

    def constrained(self, position: PyTree) -> PyTree:
        return {
            name: np.full(x.shape, is_constrained(self._sites[name]))
            for name, x in position.items()
            if name in self._sites
        }

    def unconstrain(self, model: Model, values: Arrays) -> tuple[PyTree, PyTree]:
        values, position = shaped(values, self._shapes), dict(model.initial_position)

        # The model's order puts a bound before the site that it bounds. Inside a scan, a
        # site has its whole law only once the trace has ended.
        for name in filter(values.__contains__, self._shapes):
            support = self._trace_at(position)[name]["fn"].support
            value = jnp.asarray(values[name], position[name].dtype)
            position[name] = self._numpyro.distributions.biject_to(support).inv(value)
            if not (np.all(support(value)) and np.all(np.isfinite(position[name]))):
                raise outside_support(name, values[name])
        return position, {n: np.full(x.shape, n in values) for n, x in position.items()}

    def explain(self, position: PyTree) -> str:
        return self._blame(self._trace_at(position))

    def _blame(self, sites: dict[str, Any]) -> str:
        names = []
        for name, site in sites.items():
            if site["type"] != "sample":
                continue
            law, value = site["fn"], site["value"]
            if not np.all(np.isfinite(self._quietly(law.log_prob, value))):
                if _is_data(site) and not np.all(is_inside := law.support(value)):
                    return blame_data(name, value, ~np.asarray(is_inside))
                names.append(name)
        return f" It is not finite for {names}." if names else ""

    def data(self) -> Data:
        sites = self._trace_at(self._start).items()
        observed = {
            name: np.array(site["value"]) for name, site in sites if _is_data(site)
        }
        try:
            given = inspect.signature(self._model).bind(*self._args, **self._kwargs)
        except (TypeError, ValueError):
            return Data(observed, {})
        outcomes = [site["value"] for _, site in sites if _is_data(site)]
        constant = {
            name: np.array(value)
            for name, value in given.arguments.items()
            if hasattr(value, "__array__")
            and not any(value is other for other in outcomes)
        }
        return Data(
            observed, {n: x for n, x in constant.items() if x.dtype.kind in "biuf"}
        )

    def log_likelihood(self, draws: PyTree) -> Arrays:
        if self._summed_out:
            raise ValueError(
                f"There is no pointwise log likelihood, since {self._summed_out} were "
                "summed out and have no draws. Write them as a mixture distribution."
            )

        def pointwise(draw: PyTree) -> dict[str, Any]:
            sites = self._trace_with(draw).items()
            return {
                name: site["fn"].log_prob(site["value"])
                for name, site in sites
                if site["type"] == "sample" and site["is_observed"]
            }

        return over_draws(pointwise, draws, self._shapes)

    def prior(self) -> Prior | None:
        distributions = self._numpyro.distributions
        latent = _latent(self._trace_at(self._start))
        # A summed-out, scaled, masked or improper site has no law that can be drawn from.
        unusual = distributions.ImproperUniform, distributions.MaskedDistribution
        if self._summed_out or any(
            site["scale"] is not None or _wraps(site["fn"], unusual)
            for site in latent.values()
        ):
            return None

        def logdensity_fn(position: PyTree) -> Any:
            total: Any = 0.0
            for name, site in _latent(self._trace_at(position)).items():
                to_support = distributions.biject_to(site["fn"].support)
                stretch = to_support.log_abs_det_jacobian(position[name], site["value"])
                total += jnp.sum(site["fn"].log_prob(site["value"])) + jnp.sum(stretch)
            return total

        def sample_fn(key: Any) -> PyTree:
            sites = _latent(self._trace(lambda _: None, key)).items()
            return {
                n: distributions.biject_to(s["fn"].support).inv(s["value"])
                for n, s in sites
            }

        try:
            jax.eval_shape(sample_fn, jax.random.key(0))
        except NotImplementedError:
            return None
        return Prior(logdensity_fn, sample_fn)

    def _trace(self, substitute_fn: Callable, key: Any = 0) -> dict[str, Any]:
        handlers = self._numpyro.handlers
        model = handlers.substitute(
            handlers.seed(self._model, key), substitute_fn=substitute_fn
        )
        return self._quietly(
            handlers.trace(model).get_trace, *self._args, **self._kwargs
        )

    def _trace_with(self, values: PyTree) -> dict[str, Any]:
        return self._trace(
            lambda site: (
                _in_this_step(site, values[site["name"]])
                if site["type"] == "sample" and site["name"] in values
                else None
            )
        )

    def _trace_at(self, position: PyTree) -> dict[str, Any]:
        def choose(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["name"] not in position:
                return None
            to_support = self._numpyro.distributions.biject_to(site["fn"].support)
            return to_support(_in_this_step(site, position[site["name"]]))

        return self._trace(choose)

    def _quietly(self, function: Callable, /, *args: Any, **kwargs: Any) -> Any:
        """A trial point may lie outside the support, which is no fault of the model."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Site .*: )?Out-of-support values")
            return function(*args, **kwargs)


def is_constrained(site: dict[str, Any]) -> bool:
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return type(support).__name__ not in ("_Real", "_ZeroSum")


def _latent(sites: dict[str, Any]) -> dict[str, Any]:
    return {
        n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]
    }


def _in_this_step(site: dict[str, Any], value: Any) -> Any:
    """Inside a scan, a site takes one row of its value at a time."""
    step = site.get("infer", {}).get("_scan_current_index")
    return value if step is None else jnp.asarray(value)[step]


def _is_unfitted(site: dict[str, Any]) -> bool:
    if site["type"] != "param":
        return False
    initial = site["args"][-1]
    return callable(initial) or site["value"] is initial


def _is_data(site: dict[str, Any]) -> bool:
    return (
        site["type"] == "sample" and site["is_observed"] and np.size(site["value"]) > 0
    )


def _wraps(law: Any, kinds: tuple) -> bool:
    return isinstance(law, kinds) or (
        hasattr(law, "base_dist") and _wraps(law.base_dist, kinds)
    )
