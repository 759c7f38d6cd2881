"""autoMALA and autoHMC for BlackJAX: exact samplers that pick each step's size."""

from blackjax import GenerateSamplingAPI as _GenerateSamplingAPI

from .adaptation._algorithm import WarmupInfo
from .adaptation._autohmc import autohmc_adaptation
from .adaptation._automala import automala_adaptation
from .mcmc import _autohmc
from .mcmc._automala import as_top_level_api, build_kernel
from .mcmc._info import AutoMALAInfo, RejectionReason
from .mcmc._position import AutoMALAState, init
from .mcmc._preconditioner import Preconditioner
from .sampling._checkpoint import CheckpointError
from .sampling._models import Model, from_numpyro, from_pymc
from .sampling._result import SampleResult
from .sampling._sample import sample
from .sampling._warnings import SamplingWarning

__version__ = "0.1.0"

automala = _GenerateSamplingAPI(as_top_level_api, init, build_kernel)
autohmc = _GenerateSamplingAPI(_autohmc.as_top_level_api, init, _autohmc.build_kernel)

__all__ = [
    "AutoMALAInfo",
    "AutoMALAState",
    "CheckpointError",
    "Model",
    "Preconditioner",
    "RejectionReason",
    "SampleResult",
    "SamplingWarning",
    "WarmupInfo",
    "as_top_level_api",
    "autohmc",
    "autohmc_adaptation",
    "automala",
    "automala_adaptation",
    "build_kernel",
    "from_numpyro",
    "from_pymc",
    "init",
    "sample",
]
