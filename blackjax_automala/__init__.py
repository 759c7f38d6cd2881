"""autoMALA and autoHMC for BlackJAX: exact samplers that pick each step's size."""

from blackjax import GenerateSamplingAPI as _GenerateSamplingAPI

from ._version import __version__ as __version__
from .adaptation._autohmc import autohmc_adaptation
from .adaptation._automala import automala_adaptation
from .adaptation._warmup import WarmupInfo
from .mcmc import _autohmc
from .mcmc._automala import as_top_level_api, build_kernel
from .mcmc._differentiation import forward_mode
from .mcmc._info import AutoMALAInfo, RejectionReason, SamplingWarning
from .mcmc._position import AutoMALAState, init
from .mcmc._preconditioner import Preconditioner
from .models._bambi import from_bambi
from .models._model import Model
from .models._numpyro import from_numpyro
from .models._pymc import from_pymc
from .models._stan import from_stan
from .results._result import SampleResult
from .sample import sample
from .storage._checkpoint import CheckpointError
from .tempering import _kernel as _tempering
from .tempering._reference import Reference
from .tempering._result import TemperedResult
from .tempering._sample import sample_tempered

automala = _GenerateSamplingAPI(as_top_level_api, init, build_kernel)
autohmc = _GenerateSamplingAPI(_autohmc.as_top_level_api, init, _autohmc.build_kernel)
parallel_tempering = _GenerateSamplingAPI(
    _tempering.as_top_level_api, _tempering.init, _tempering.build_kernel
)

__all__ = [
    "AutoMALAInfo",
    "AutoMALAState",
    "CheckpointError",
    "Model",
    "Preconditioner",
    "Reference",
    "RejectionReason",
    "SampleResult",
    "SamplingWarning",
    "TemperedResult",
    "WarmupInfo",
    "as_top_level_api",
    "autohmc",
    "autohmc_adaptation",
    "automala",
    "automala_adaptation",
    "build_kernel",
    "forward_mode",
    "from_bambi",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "init",
    "parallel_tempering",
    "sample",
    "sample_tempered",
]
