"""What a transition reports, and the warning about a run."""

from enum import IntEnum
from typing import NamedTuple

from jax import Array

from .._finding import kind_of


class RejectionReason(IntEnum):
    """Values of `info.rejection_reason`. The last that applies is reported."""

    NONE = 0
    """The proposal was accepted."""
    IRREVERSIBLE = 1
    """The search from the proposal selects another step size."""
    METROPOLIS = 2
    """The Metropolis test failed."""
    NON_FINITE = 3
    """The proposal or its log density is not finite."""
    SEARCH_EXHAUSTED = 4
    """A search reached `max_doublings`: the density is flat, or has a jump here."""
    INVALID_STATE = 5
    """The current position or log density is not finite."""
    INVALID_METRIC = 6
    """`inverse_mass_matrix` is not finite and positive definite, or `local_scales` or
    `reparameterization` is not a valid table."""
    INVALID_STEP_SIZE = 7
    """`step_size` is not finite and positive."""
    INVALID_PARAMETER = 8
    """One of autoHMC's other parameters is out of range."""


class AutoMALAInfo(NamedTuple):
    """Report on one autoMALA or autoHMC transition.

    Attributes
    ----------
    acceptance_rate
        An unbiased estimate of the probability of moving. It is the Metropolis
        probability times the outcome of the reversibility check where that check is
        free or always run, and `is_accepted` where it is run only on demand.
    is_accepted
        Whether the chain moved.
    step_size
        The step size that the search selected.
    num_gradient_evals
        Gradients evaluated by this transition in an unbatched chain.
    rejection_reason
        A `RejectionReason`, as an integer array.
    reverse_step_size
        The step size selected from the proposal, or 0 if that search was cut short.
    num_integration_steps
        Leapfrog steps from the state to the proposal.
    energy
        The Hamiltonian at the start, after the momentum is drawn.
    energy_error
        The Hamiltonian at the proposal less `energy`.
    """

    acceptance_rate: Array
    is_accepted: Array
    step_size: Array
    num_gradient_evals: Array
    rejection_reason: Array
    reverse_step_size: Array
    num_integration_steps: Array
    energy: Array
    energy_error: Array

    @property
    def is_divergent(self) -> Array:
        """Whether no step size fitted. A trial that diverges is only halved."""
        return self.rejection_reason == RejectionReason.SEARCH_EXHAUSTED.value


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior."""

    @property
    def kind(self) -> str:
        """The kind of fault, such as "low_ess", as on each of `result.warnings`."""
        return kind_of(self.args[0] if self.args else None)
