import functools
import os

import pytest
from hypothesis import HealthCheck, settings
from samples import MODELS

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run in parallel, on matrices too small to gain from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(params=MODELS, ids=lambda kind: kind.__name__)
def kind(request):
    return request.param


@pytest.fixture(params=["by_formula", "by_arrays"])
def model(request, kind):
    """Builds each model by each of the test module's `routes`."""
    return functools.partial(getattr(request.module, request.param), kind)
