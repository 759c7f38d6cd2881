"""The discrete sites of a NumPyro model: summed out or left out, and drawn afterwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import PyTree
from .._extras import import_extra
from . import _numpyro_internals as internals
from ._elimination import Chain, Elimination, Factor, IntractableError
from ._model import refuse_discrete
from ._numpyro_internals import EARLIER, Site
from ._numpyro_program import Program, handled, outside_support_allowed
from ._traces import inputs_read, trace_afresh

_WAY_OUT = (
    "Give it a finite range, as DiscreteUniform or Categorical has, or use "
    "numpyro.infer.MixedHMC or HMCGibbs."
)


class DiscreteSites:
    """The model's log density without its discrete sites, and their draws.

    A site on which no density depends, such as a missing outcome, is left out. NumPyro
    enumerates the others, and we sum them out. Its own sum is wrong for a site outside a
    `scan` that is read inside it, and its `infer_discrete` cannot draw a scan's sites.
    """

    def __init__(self, program: Program, position: PyTree) -> None:
        self._program, survey = program, program.survey
        self._latent = {n: x for n, x in survey.latent.items() if x.position is None}
        self.placeholders = {
            name: np.full(x.value.shape, x.least, x.value.dtype)
            for name, x in self._latent.items()
        }
        self._model = program.model
        self.summed: list[str] = []
        self.left_out: list[str] = []
        self.obstacle = (
            ""  # why NumPyro must sum them out itself, so that none is drawn
        )
        self.dependent: list[str] = []  # the reported sites whose values need these
        if not self._latent:
            return
        if not position:
            reason = "and the model has no continuous ones"
            raise refuse_discrete(list(self._latent), reason, "Use infer_discrete.")
        self._sort(position)
        self._check()
        self._model = handled(self._conditioned(), self._mask_left_out)
        if self.summed:
            import_extra("funsor", "numpyro")
            self._funsor = import_extra("numpyro.contrib.funsor", "numpyro")
            marked = self._funsor.config_enumerate(self._model)
            enumerated = self._funsor.enum(marked, -survey.plate_depth - 1)
            self._model = handled(enumerated, self._start_at_least)
            try:
                trace_afresh(lambda z: self._eliminate(z)[0].log_total, position)
            except IntractableError as error:
                self.obstacle = str(error)

    @property
    def num_uniforms(self) -> int:
        return sum(self.placeholders[name].size for name in self.summed)

    def logdensity(self, position: PyTree) -> Any:
        if self.summed and not self.obstacle:
            return self._eliminate(position)[0].log_total
        program = self._program
        with outside_support_allowed():
            return -program.numpyro.infer.util.potential_energy(
                self._model, program.args, program.kwargs, position, bool(self.summed)
            )

    def draw(self, position: PyTree, uniforms: Any, seed: Any) -> dict[str, Any]:
        """Give every reported site, with the discrete ones drawn given `position`."""
        values = self._draw_summed(position, uniforms) if self.summed else {}
        key = jax.random.key(seed) if self.left_out else None
        sites = self._program.sites_at(position, values, key)
        return {
            n: jnp.asarray(sites[n]["value"]) for n in self._program.survey.reported
        }

    def _sort(self, position: PyTree) -> None:
        def evaluate(values: dict[str, Any]) -> dict[tuple[str, str], Any]:
            sites = self._program.sites_at(position, values)
            reported = {
                ("value", n): sites[n]["value"] for n in self._program.survey.reported
            }
            return reported | {
                ("density", name): site["fn"].log_prob(site["value"])
                for name, site in sites.items()
                if site["type"] == "sample"
            }

        with outside_support_allowed():
            reads = inputs_read(evaluate, self.placeholders)
        latent = self._program.survey.latent
        self.dependent = [
            name
            for (kind, name), read in reads.items()
            if kind == "value" and read and (name in self._latent or name not in latent)
        ]
        left_out = {name for name, x in self._latent.items() if not x.is_scaled}
        while needed := left_out & {
            each
            for (kind, name), read in reads.items()
            if kind == "density" and name not in left_out
            for each in read
        }:
            left_out -= needed
        self.left_out = [name for name in self._latent if name in left_out]
        self.summed = [name for name in self._latent if name not in left_out]

    def _check(self) -> None:
        summed = {name: self._latent[name] for name in self.summed}
        if names := [name for name, x in summed.items() if not x.is_finite]:
            raise refuse_discrete(names, "and NumPyro cannot enumerate them", _WAY_OUT)
        if names := [name for name, x in summed.items() if x.is_scanned and x.least]:
            reason = "and inside scan NumPyro enumerates from 0, whatever the support"
            raise refuse_discrete(
                names, reason, "Start the range at 0, and add its offset."
            )
        if summed and (unplated := self._program.survey.unplated):
            raise ValueError(
                f"To sum out {self.summed}, NumPyro needs a plate for every batch axis, "
                f"and {unplated} lack one. Add numpyro.plate, or use .to_event()."
            )

    def _conditioned(self) -> Callable:
        fixed = {name: self.placeholders[name] for name in self.left_out}
        return self._program.numpyro.handlers.condition(self._program.model, fixed)

    def _mask_left_out(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"] in self.left_out:
            site["fn"] = site["fn"].mask(False)

    def _start_at_least(self, site: Site) -> None:
        """NumPyro enumerates 0, 1, ... even where the support begins elsewhere."""
        is_summed = site["type"] == "sample" and site["name"] in self.summed
        if is_summed and (least := self._latent[site["name"]].least):
            values = least + jnp.arange(site["value"].size)
            site["value"] = values.reshape(site["value"].shape)

    def _eliminate(self, position: PyTree) -> tuple[Elimination, dict[str, tuple]]:
        """Also give the plates of each variable."""
        program, factors, plates = self._program, [], {}

        def constrain(site: Site) -> Any:
            if site["type"] != "sample" or site["name"] not in position:
                return None
            free = internals.in_this_step(site, position[site["name"]])
            value = (bijection := program.bijection(site))(free)
            stretch = bijection.log_abs_det_jacobian(free, value)
            axes = range(jnp.ndim(value) - site["fn"].event_dim, jnp.ndim(stretch))
            program.numpyro.factor(
                f"_{site['name']}_log_det", jnp.sum(stretch, tuple(axes))
            )
            return value

        model = program.numpyro.handlers.substitute(
            self._model, substitute_fn=constrain
        )
        with self._funsor.plate_to_enum_plate(), outside_support_allowed():
            sites = self._funsor.trace(model).get_trace(*program.args, **program.kwargs)
            samples = {n: x for n, x in sites.items() if x["type"] == "sample"}
            for name, site in samples.items():
                if _root(name) not in self.left_out:
                    factors.append(factor := self._factor(site))
                if _root(name) in self.summed and name in factor.names:
                    plates[name] = tuple(
                        axis for axis in factor.names if _root(axis) not in self.summed
                    )
        return Elimination(factors, plates, _chains(factors, plates)), plates

    def _draw_summed(self, position: PyTree, uniforms: Any) -> dict[str, Any]:
        elimination, plates = self._eliminate(position)
        drawn, values = elimination.draw(uniforms), {}
        for name in self.summed:
            steps = sorted(
                (n for n in drawn if _root(n) == name), key=len, reverse=True
            )
            parts = [drawn[step].aligned(plates[step]).ravel() for step in steps]
            values[name] = first = self.placeholders[name]
            if parts:  # a site with only one value has no axis
                values[name] = first + jnp.concatenate(parts).reshape(first.shape)
        return values

    def _factor(self, site: Site) -> Factor:
        values = jnp.asarray(site["fn"].log_prob(site["value"]))
        values = values if site["scale"] is None else site["scale"] * values
        names = internals.axis_names(site)
        plates = {frame.name for frame in site["cond_indep_stack"]}
        dims = [d for d in range(-values.ndim, 0) if d in names or values.shape[d] > 1]
        for name in (names.get(dim, "") for dim in dims):
            if not (
                name in plates or _root(name) in self.summed or internals.is_time(name)
            ):
                raise IntractableError(
                    f"{site['name']} has an axis that no plate declares"
                )
        shape = [values.shape[dim] for dim in dims]
        return Factor(tuple(names[dim] for dim in dims), values.reshape(shape))


def _chains(factors: list[Factor], plates: dict[str, tuple[str, ...]]) -> list[Chain]:
    histories: dict[str, dict[str, int]] = {}
    for factor in factors:
        for time in filter(internals.is_time, factor.names):
            for axis in factor.names:
                root = _root(axis)
                if axis != root and time in plates.get(root, ()):
                    lengths = histories.setdefault(time, {})
                    lag = (len(axis) - len(root)) // len(EARLIER)
                    lengths[root] = max(lag, lengths.get(root, 0))
    return [
        Chain(
            time,
            {
                name: tuple(EARLIER * (lag + 1) + name for lag in range(length))
                for name, length in lengths.items()
            },
        )
        for time, lengths in histories.items()
    ]


def _root(name: str) -> str:
    while name.startswith(EARLIER):
        name = name.removeprefix(EARLIER)
    return name
