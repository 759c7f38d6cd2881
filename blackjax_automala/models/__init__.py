"""Models from NumPyro, PyMC and Stan."""
