"""Checks and experiments for blackjax_automala. Run `python -m validation`."""

import warnings

# ArviZ 0.23 announces its next version when it is imported.
warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
