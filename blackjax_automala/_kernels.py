"""The three kernels in the form of BlackJAX's own."""

from blackjax import GenerateSamplingAPI

from .mcmc import _autohmc, _automala
from .mcmc._position import init
from .tempering import _kernel as _tempering

automala = GenerateSamplingAPI(_automala.as_top_level_api, init, _automala.build_kernel)
autohmc = GenerateSamplingAPI(_autohmc.as_top_level_api, init, _autohmc.build_kernel)
parallel_tempering = GenerateSamplingAPI(
    _tempering.as_top_level_api, _tempering.init, _tempering.build_kernel
)
