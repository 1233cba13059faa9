import os

import jax
import pytest

# Nearly all of a test's time is compilation, and these flags halve it. XLA aborts on a flag that
# it does not know, so the second is set only where it is known to exist.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()
