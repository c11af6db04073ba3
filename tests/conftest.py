import functools
import gc
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run in parallel, on matrices too small to gain from threads. These are read when numpy
# is imported, so nothing above may import it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection():
    gc.set_threshold(50_000)


def pytest_collection_finish():
    # Modules and collected tests last the whole run, so the collector need not go through them.
    gc.freeze()


@pytest.fixture(
    params=[f"{name}Mediation" for name in ("MinimalWeights", "CBPS", "Propensity", "Regression")]
)
def kind(request):
    import statsmed

    return getattr(statsmed, request.param)


@pytest.fixture(params=["by_formula", "by_arrays"])
def model(request, kind):
    """Builds each model by each of the test module's `routes`."""
    return functools.partial(getattr(request.module, request.param), kind)
