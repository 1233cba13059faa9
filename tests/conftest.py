import gc
import os

import jax
import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers already fill the cores, and splitting a module among threads costs a tenth more.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # tracing makes so many objects that collecting them takes a twentieth


@pytest.fixture(autouse=True)
def optimisation_level(request, monkeypatch):
    """Nearly all of a test's time is compilation, so most do without XLA's optimisations."""
    quick = request.node.get_closest_marker("default_flags") is None
    if quick != jax.config.read("jax_disable_most_optimizations"):
        jax.config.update("jax_disable_most_optimizations", quick)
        jax.clear_caches()
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))  # for subprocesses


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()
