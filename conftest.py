"""Tests and doctests run in float64, and fail on any implicit change of rank."""

import gc
import os
import threading
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests are mostly compile time, which this halves. Set it to 0 to test the optimised code.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Workers, subprocesses and later runs share what is compiled. Its key is the whole program.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).with_name(".jax_cache")))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core already has a worker

import jax
import pytest

# XLA's older code generator compiles the tests in under half the time. Later versions lack it.
if jax.__version_info__ < (0, 11) and jax.config.values["jax_disable_most_optimizations"]:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
gc.set_threshold(200_000)  # tracing makes many objects, and few of them are garbage

# Linux allows a process 65,530 memory maps, and XLA crashes without them. A search can take 900.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 30_000


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float32():
    """JAX's default mode, in which float64 does not exist."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def tol(request):
    """Each precision in turn, and the default tolerance of `minimize` in it."""
    with jax.enable_x64(request.param):
        yield float(jax.numpy.finfo(jax.numpy.result_type(float)).eps) ** 0.5


@pytest.fixture
def optimised():
    """XLA's usual optimisations, for a test that runs for longer than it compiles."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def compilations():
    """A list that gains the function's name and the thread whenever XLA compiles."""
    seen = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            seen.append((fun_name, threading.current_thread()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
