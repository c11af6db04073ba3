"""The column limit holds before anything large is made, and large data are copied once."""

import contextlib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from samples import MODELS, build, draw
from scipy import sparse

import statsmed

N = 30_000
NUMBERS, FLAGS = [f"v{j}" for j in range(70)], [f"b{j}" for j in range(30)]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(N, 70)), columns=NUMBERS)
    flags = pd.DataFrame(rng.random((N, 30)) < 0.5, columns=FLAGS)
    return (
        draw(N)
        .assign(firm=np.arange(N) % 2001, town=rng.integers(60, size=N))
        .join([numbers, flags])
    )


@contextlib.contextmanager
def at_most(n_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < n_bytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "terms",
    [
        "C(firm)",
        "C(x1)",
        "C(town):C(school)",
        "C(firm):C(town):C(school)",
        "C(town):bs(x1, df=20) + C(school):bs(x1, df=20) + C(town):C(school % 9)",
        "bs(x1, df=100000)",
        "cr(x1, 5000)",
        "te(cr(x1, df=60), cr(x2, df=60))",
        "bs(x1, df=500):bs(x2, df=500)",
        f"({' + '.join(NUMBERS)}) ** 2",
        f"({' + '.join(NUMBERS)}) ** 30",
        " * ".join(NUMBERS),
        ":".join(FLAGS),
    ],
    ids=lambda terms: terms[:20] + terms[-8:],
)
def test_a_wide_formula_is_refused_before_it_is_built(data, terms):
    # The matrix would take 480 MB or more.
    with at_most(40e6), pytest.raises(statsmed.DataError, match="limit is 2,000"):
        build(data, formula=f"y ~ {terms}")


@pytest.mark.parametrize("kind", MODELS)
def test_a_wide_array_is_refused_before_it_is_copied(data, kind):
    roles = {"treatment": data["d"], "mediators": data["m"]}
    for exog in (np.broadcast_to(np.int8(1), (N, 10**6)), sparse.csr_array((N, 5000))):
        with at_most(5e6), pytest.raises(statsmed.DataError, match="limit is 2,000"):
            kind(data["y"], exog, **roles)


def test_arrays_that_are_too_wide_only_together(data):
    half = np.broadcast_to(np.int8(2), (N, 1001))
    with at_most(40e6), pytest.raises(statsmed.DataError, match="2,002 columns"):
        statsmed.CBPSMediation(data["y"], half, treatment=data["d"], mediators=half)


def test_the_limit_holds_for_the_outcome_regressions_and_for_balance(data):
    with pytest.raises(statsmed.DataError, match="limit is 2,000"):
        build(data, outcome_covariates="C(firm)")
    with pytest.raises(statsmed.DataError, match="limit is 2,000"):
        build(data).fit().balance(terms="bs(x1, df=9999)")


@pytest.mark.parametrize("dtype", ["float64", "int32", "Float64", "bool"])
def test_the_basis_is_the_only_copy_of_the_columns(data, dtype):
    data = data.assign(
        **{name: (data[name] * 99).round().clip(0).astype(dtype) for name in NUMBERS}
    )
    data.loc[::50, "y"] = np.nan
    # A second copy would double it.
    allowed = 1.4 * N * (len(NUMBERS) + 2) * 8
    with at_most(allowed):
        build(data, formula="y ~ " + " + ".join(NUMBERS))
    exog = data[NUMBERS]
    with at_most(allowed):
        statsmed.CBPSMediation(data["y"], exog, treatment=data["d"], mediators=data["m"])
