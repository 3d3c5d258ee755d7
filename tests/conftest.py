import gc
import importlib.metadata
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

# Compiling is most of the tests' time. These go through the environment, so that child processes get them too.
QUICK_COMPILER = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # later releases may abort on these flags
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few cycles

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # one cache for all workers, for this session only
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="forecastad-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which are not ours to ship."""
    folder = Path(os.environ.get("FORECASTAD_DATA", "data")).resolve()
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set FORECASTAD_DATA to their folder")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs a whole file, or a whole contract case, so that its fixtures are made once."""
    for item in items:
        case = getattr(item, "callspec", None) and item.callspec.params.get("fitted")
        item.add_marker(pytest.mark.xdist_group(getattr(case, "id", f"{item.path.parent.name}-{item.path.stem}")))
