"""Random terms give the columns and the rows that patsy gives."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from samples import assert_same, build, draw

from statsmed.design import calls
from statsmed.design.selection import complete_rows
from statsmed.formula.factors import evaluate_terms
from statsmed.formula.matrices import fill_columns, plan_columns

N = 120
RNG = np.random.default_rng(3)
DATA = draw(N).assign(
    k=RNG.integers(4, size=N),
    code=RNG.choice([101, 112, 230, 2301], N),
    held=RNG.choice([7, 80, 81], N).astype(object),
    long=2**60 + RNG.integers(3, size=N),
    flag=RNG.random(N) < 0.5,
    mixed=RNG.choice(np.array([2, 10, "a", "B"], dtype=object), N),
    grade=pd.Categorical(RNG.choice(["lo", "mid", "hi"], N), ["lo", "mid", "hi"]),
    u=np.where(RNG.random(N) < 0.2, np.nan, RNG.normal(size=N)),
    v=np.where(RNG.random(N) < 0.3, np.nan, RNG.normal(size=N)),
    gappy=pd.Series(RNG.integers(1, 4, size=N), dtype="Int64").mask(RNG.random(N) < 0.1),
)


def digits(values):
    return values.astype(str).str.len()


def filled(templates, *parts):
    return st.builds(str.format, st.sampled_from(templates), *parts)


WHOLE = st.recursive(
    st.sampled_from(["k", "code", "gappy.fillna(0).astype(int)"]),
    lambda inner: filled(
        [
            "({} + {})",
            "({} * 10 + {})",
            "({} // 2)",
            "({} % 3)",
            "({} & 5)",
            "({} + flag)",
            "digits({})",
            "{}.astype(str).str[0].astype(int)",
            "np.maximum({}, {})",
        ],
        inner,
        inner,
    ),
    max_leaves=3,
)
COMPLETE = st.sampled_from(["x1", "x2", "w"]) | WHOLE
NUMBERS = filled(
    [
        "I({})",
        "np.log1p(abs({}))",
        "I({} ** 2)",
        "I({} / 2)",
        "np.where(flag, {}, {})",
        "np.column_stack([{}, {}])",
        "I(np.log(w) * {})",
        "u.fillna({})",
        "u.fillna(v).fillna({})",
    ],
    COMPLETE,
    COMPLETE,
) | st.sampled_from(
    [
        "x1",
        "k",
        "u",
        "x1.fillna(v)",
        "u.fillna(v)",
        "u.combine_first(2 * v)",
        "I(long % 2)",
        "np.where(u.isna(), v, u)",
        "u.where(u.notna(), v)",
        "u.fillna(v.mean())",
        "I(Q('x2'))",
    ]
)
LABELS = filled(
    [
        "C({} % 3)",
        "C({}.astype(str).str[-1])",
        "I({}.astype(str).str[0])",
        "I({} % 2 == 0)",
        "I(({} % 3).map('n{{}}'.format))",
        "I(group + ({} % 2).astype(str))",
        "C({} % 4, Sum)",
    ],
    WHOLE,
) | st.sampled_from(
    [
        "group",
        "flag",
        "grade",
        "C(mixed)",
        "C(k, Poly)",
        "C(held.astype(str).str[-1])",
        "u.isna()",
        "C(long - 1)",
        "gappy.fillna(0).astype(str)",
        "C(grade, Helmert)",
        "group.str.upper()",
    ]
)
TERMS = st.lists(NUMBERS | LABELS, min_size=1, max_size=2, unique=True).map(":".join)


def our_matrix(terms):
    """Before the basis is made, which leaves constant columns out."""
    unused = "treated control intermediates sample_weights outcome_data outcome_covariates"
    unused += " outcome_mediators horizon measure censoring"
    unused += " doses shift dose_terms mediator_at moderator moderator_at"
    call = {"treatment": "d", "mediators": "m", "estimand": "natural", "target": "all"}
    spec = calls.from_formula(
        f"y ~ {terms}", DATA, globals(), missing="drop", **call, **dict.fromkeys(unused.split())
    )
    rows = complete_rows(spec, None).rows
    values = evaluate_terms(spec.all_terms, spec.source, rows)
    columns, _ = plan_columns(spec.balanced, values)
    matrix = fill_columns(columns, values, rows, np.arange(len(rows.index)))
    return pd.DataFrame(matrix, rows.index, ["Intercept", *(column.name for column in columns)])


@settings(max_examples=80)
@given(st.lists(TERMS, min_size=1, max_size=3).map(" + ".join))
def test_random_terms(terms):
    ours = our_matrix(terms)
    expected = patsy.dmatrix(f"{terms} + m", DATA, return_type="dataframe")
    assert ours.index.equals(expected.index)
    # patsy also keeps the levels that no row used has, in columns of zeros.
    for factor, info in expected.design_info.factor_infos.items():
        if info.type == "categorical":
            dummies = patsy.dmatrix(f"0 + {factor.code}", DATA)[ours.index]
            assume(len(np.unique(dummies, axis=0)) == len(info.categories))
    pd.testing.assert_frame_equal(ours, expected, check_like=True, rtol=1e-10)


@pytest.mark.parametrize("term", ["I(code ** 7)", "code.pow(7)", "np.power(code, 7)"])
def test_integers_do_not_overflow(term):
    expected = DATA["code"].astype(float) ** 7
    np.testing.assert_allclose(our_matrix(term)[term], expected, rtol=1e-12)
    logged = f"np.log({term})"
    np.testing.assert_allclose(our_matrix(logged)[logged], np.log(expected), rtol=1e-12)


def test_a_comparison_does_not_hide_a_gap_that_was_not_filled():
    kept = DATA.dropna(subset=["u", "v"], how="all")
    by_hand = kept.assign(high=kept["u"].fillna(kept["v"]) > 0)
    result = build(DATA, formula="y ~ I(u.fillna(v) > 0)").fit()
    assert_same(result, build(by_hand, formula="y ~ high").fit())
    assert our_matrix("I(u.fillna(v) + (v > 0))").index.equals(DATA["v"].dropna().index)
