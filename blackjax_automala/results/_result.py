"""What `sample` returns."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._arrays import PyTree, is_x64
from ..adaptation._warmup import WarmupInfo
from ..mcmc._arguments import check_count
from ..mcmc._metric import for_blackjax
from ..models._model import over_draws
from . import _cmdstan, _export
from ._export import Context
from ._names import named_leaves
from ._summary import summary_table


class BiasedDrawsError(ValueError):
    """Rounding has biased the draws of a run, so they are not returned.

    Attributes
    ----------
    result
        That run, for finding where the model's arithmetic fails.
    """

    result: "SampleResult"


class Recent(NamedTuple):
    """The last draws on the unconstrained scale, from which another run can start."""

    positions: PyTree  # with the axes (chain, draw), as `gradients`
    gradients: PyTree
    parameter_shapes: dict[str, tuple[int, ...]]
    origin: PyTree = None  # around which the starts were dispersed
    has_field: bool = False  # whose tuning the parameters do not hold


class _Parameters:
    """A field that imports BlackJAX only for a user who reads a low-rank metric."""

    def __get__(self, result: Any, owner: type) -> dict[str, Any]:
        if result is None:
            raise AttributeError("parameters")
        vars(result)["parameters"] = for_blackjax(vars(result)["parameters"])
        return vars(result)["parameters"]

    def __set__(self, result: Any, parameters: dict[str, Any]) -> None:
        vars(result)["parameters"] = parameters


@dataclass(frozen=True, repr=False, eq=False)
class SampleResult:
    """Draws with their statistics. Printing it gives a summary table.

    Attributes
    ----------
    draws
        NumPy arrays in the pytree of the position, or of what `transform` returns,
        with leading axes (chain, draw).
    sample_stats
        Arrays of shape (chain, draw) under ArviZ's names: `lp`, `energy`, `step_size`
        (the one selected), `acceptance_rate`, `n_steps` (gradients, summed over thinned
        transitions) and `diverging` (a search was exhausted).
    parameters
        The tuned keywords of `autohmc` or `automala`, with a leading chain axis.
    warmup_info
        A `WarmupInfo` with leading axes (chain, round).
    warnings
        The reasons not to trust this run; empty if none was found.
    useful_gradient_share
        Share of the gradients evaluated while sampling that served a chain. Idle lanes
        of vectorised chains bring it below 1.
    notes
        What warm-up did: the chains that it restarted, and the change of variables that it
        learned. A parameter "rescaled by tau (power 0.9)" was divided by `exp(0.9 t)`,
        where `t` is the unconstrained `tau`.
    log_evidence, log_evidence_error
        With `evidence=True`, the log evidence and its standard error; otherwise None.
        That is the integral of a bare density, or of a model under its normalised prior.
        They are NaN if they cannot be trusted, and `warnings` then says why.
    """

    draws: PyTree
    sample_stats: dict[str, np.ndarray]
    parameters: dict[str, Any]
    warmup_info: WarmupInfo
    warnings: tuple[str, ...]
    useful_gradient_share: float
    notes: tuple[str, ...]
    _continue: Callable[[int], Any] | None
    _context: Context
    # A result that release 0.2 pickled has these defaults.
    _recent: Recent | None = field(default=None, kw_only=True)
    _thinning: int = field(default=1, kw_only=True)
    _seconds: tuple[float, float] = field(default=(np.nan, np.nan), kw_only=True)
    log_evidence: float | None = field(default=None, kw_only=True)
    log_evidence_error: float | None = field(default=None, kw_only=True)

    def extend(self, num_samples: int) -> Self:
        """Draw `num_samples` more in each chain, and return old and new together."""
        check_count("num_samples", num_samples)
        if self._continue is None:
            raise RuntimeError(
                "This result was pickled, which keeps the draws but not the model or its "
                "compiled program, so it cannot be extended. To go on in another process, "
                "give sample a checkpoint and call it again with a larger num_samples."
            )
        return self._continue(self.sample_stats["lp"].shape[1] + num_samples)

    def to_arviz(
        self,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        *,
        log_likelihood: bool | Callable[[PyTree], Any] = False,
    ) -> Any:
        """Export to `InferenceData` on ArviZ 0.x, and to a `DataTree` on ArviZ 1.x.

        Nested names are joined with dots, a bare array is called `x`, and `chain` and
        `draw` get a trailing underscore. `coords` maps a dimension to its labels, and
        `dims` a variable to its dimensions. Any warnings and notes are in the attributes
        `sampler_warnings` and `sampler_notes`.

        `log_likelihood=True` adds the pointwise log likelihood of a NumPyro or PyMC model,
        or a Stan program's `log_lik`. For any model it may instead be a JAX function of one
        draw, which gives an array with a value for each observation, or a dict of them.
        """
        groups = {
            "posterior": named_leaves(self.draws),
            "sample_stats": self.sample_stats,
        }
        if callable(log_likelihood):
            groups["log_likelihood"] = _at_each_draw(log_likelihood, self.draws)
        elif log_likelihood:
            if self._context.log_likelihood is None:
                raise RuntimeError(
                    "This result was pickled, which does not keep the model. Call "
                    "to_arviz(log_likelihood=True) before pickling, or give a function."
                )
            groups["log_likelihood"] = self._context.log_likelihood(self.draws)
        attrs = {
            "sampling_time": float(sum(self._seconds)),
            "tuning_steps": int(self.warmup_info.num_steps[0].sum()),
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
            "sampler_warnings": "\n".join(self.warnings) or None,
            "sampler_notes": "\n".join(self.notes) or None,
        }
        return _export.to_arviz(groups, self._context, coords or {}, dims or {}, attrs)

    def to_cmdstan_csv(
        self, folder: str | os.PathLike, *, overwrite: bool = False
    ) -> list[Path]:
        """Write a file for each chain as CmdStan does, and give their paths.

        CmdStanPy, CmdStanR, `stansummary` and brms read them. A folder that already holds
        CSV files is refused, unless `overwrite` is true. A name that Stan does not allow
        is changed, with a warning.
        """
        folder = Path(folder).expanduser()
        _cmdstan.check_folder(folder, overwrite)
        return _cmdstan.ChainFiles(self).write(folder, overwrite)

    def __getstate__(self) -> dict[str, Any]:
        context = self._context
        if not context.has_log_likelihood_in_draws:
            context = context._replace(log_likelihood=None)
        changed = {
            "parameters": self.parameters,
            "_continue": None,
            "_context": context,
        }
        return vars(self) | changed

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict) -> Self:
        """The copy shares the model, so it can still be extended."""
        names = [each.name for each in fields(self) if not each.name.startswith("_")]
        return replace(
            self, **{n: copy.deepcopy(getattr(self, n), memo) for n in names}
        )

    def plot_step_sizes(self, x: str, y: str, ax: Any = None) -> Any:
        """Scatter two elements, such as "tau" and "theta[0]", coloured by step size.

        Small steps mark where the geometry is hard. Returns the Matplotlib axes.
        """
        steps = self.sample_stats["step_size"]
        named, is_one_based = named_leaves(self.draws), self._context.is_one_based
        return _export.plot_step_sizes(named, is_one_based, steps, x, y, ax)

    def __repr__(self) -> str:
        num_chains, length = self.sample_stats["lp"].shape
        lines = [f"{num_chains} chains of {length} draws"]
        lines += summary_table(named_leaves(self.draws), self._context.is_one_based)
        if self.log_evidence is not None:
            error = self.log_evidence_error
            lines.append(f"Log evidence {self.log_evidence:.3f} +/- {error:.2g}")
        lines += self.notes
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


SampleResult.parameters = _Parameters()  # type: ignore[assignment, misc]


def _at_each_draw(
    function: Callable[[PyTree], Any], draws: PyTree
) -> dict[str, np.ndarray]:
    leaves, structure = jax.tree.flatten(draws)
    columns = {str(index): leaf for index, leaf in enumerate(leaves)}

    def pointwise(draw: dict[str, Any]) -> dict[str, Any]:
        values = function(
            jax.tree.unflatten(structure, [draw[name] for name in columns])
        )
        named = dict(values) if isinstance(values, Mapping) else {"log_lik": values}
        if not all(isinstance(x, jax.Array | np.ndarray) for x in named.values()):
            raise TypeError("log_likelihood must give an array, or a dict of arrays.")
        return named

    # Draws that are kept in float64 need it, whatever JAX's mode.
    with jax.enable_x64(is_x64() or any(x.dtype == np.float64 for x in leaves)):
        return over_draws(pointwise, columns, list(columns))
