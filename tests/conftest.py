import os
import tempfile

import jax
import pytest
from hypothesis import settings

# Most of the time goes into compiling programs that run once.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# Workers and child processes inherit the folder, which the first process removes.
if "AUTOMALA_CACHE" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["AUTOMALA_CACHE"] = _CACHE.name
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def compilations():
    """The list of programs that XLA compiles during the test."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


# What `nox -s tests -- fast` leaves out: files that compile many programs.
_SLOW = (
    "adaptation/structure/test_fields",
    "adaptation/structure/test_hard_geometry",
    "adaptation/structure/test_mixed_models",
    "adaptation/test_algorithm",
    "adaptation/test_pooled_chains",
    "engine/test_loading",
    "engine/test_transitions",
    "evidence/test_priors",
    "mcmc/test_composition",
    "mcmc/test_conventions",
    "mcmc/test_equivalence",
    "mcmc/test_exactness",
    "models/test_adapting",
    "models/test_bambi",
    "models/test_changes",
    "models/test_library_faults",
    "models/test_numpyro",
    "models/test_numpyro_discrete",
    "models/test_pymc",
    "models/test_pymc_discrete",
    "running/test_going_on",
    "running/test_precision",
    "running/test_processes",
    "running/test_reuse",
    "running/test_settings",
    "storage/test_checkpoint",
    "storage/test_formats",
    "suite/test_command",
    "tempering/test_sample",
    "test_numpyro",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(tuple(f"tests/{name}.py" for name in _SLOW)):
            item.add_marker(pytest.mark.slow)


def pytest_configure(config):
    config.addinivalue_line(
        "filterwarnings", "error::blackjax_automala.SamplingWarning"
    )
