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


def pytest_configure(config):
    config.addinivalue_line(
        "filterwarnings", "error::blackjax_automala.SamplingWarning"
    )
