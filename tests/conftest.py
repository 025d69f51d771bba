import gc
import os

import jax
import pytest
from hypothesis import settings

# The tests spend most of their time compiling, and LLVM's lighter level shortens that. XLA reads the
# flags at the first computation. Set XLA_FLAGS, even to nothing, to test at the level that users get.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# Tracing makes so many objects that collecting them at the usual rate takes a twentieth of the time.
gc.set_threshold(100_000)
jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
