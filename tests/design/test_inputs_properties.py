"""Whatever the dtypes, the index and the missing values, the answer is that of the clean rows."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import MODELS, assert_same, build, draw

import statsmed
from statsmed.design.selection import select_rows

N = 160
CLEAN = draw(N, seed=5).assign(k=lambda data: data["school"] * 3.0)
CLEAN[["y", "m", "x1"]] = (CLEAN[["y", "m", "x1"]] * 32).round() / 32
FLOATS = ["float64", "float32", "Float64", "Float32", "object"]
WHOLE = ["int8", "uint8", "int64", "Int8", "UInt16", *FLOATS]
DTYPES = {
    "y": FLOATS,
    "m": FLOATS,
    "x1": FLOATS,
    "k": WHOLE,
    "d": ["bool", "boolean", "category", *WHOLE],
    "group": ["object", "string", "category"],
}
CAN_BE_MISSING = {"int8": "Int8", "uint8": "UInt8", "int64": "Int64", "bool": "boolean"}


@st.composite
def indexes(choose):
    order = np.random.default_rng(choose(st.integers(0, 99))).permutation(N)
    kinds = [
        pd.RangeIndex(N),
        pd.RangeIndex(1, N + 1),
        pd.Index(order),
        pd.Index(order % 7),
        pd.Index(order.astype(str)),
        pd.Index(np.where(order < 3, np.nan, order)),
        pd.CategoricalIndex(order % 5),
        pd.to_datetime(order, unit="D", utc=True),
        pd.MultiIndex.from_arrays([order % 4, order // 8]),
    ]
    return kinds[choose(st.integers(0, len(kinds) - 1))]


@st.composite
def frames(choose):
    """A disguised copy of the clean frame, and which of its rows are complete."""
    frame, complete = CLEAN.copy(), np.ones(N, dtype=bool)
    for name, options in DTYPES.items():
        dtype, holes = (
            choose(st.sampled_from(options)),
            choose(st.lists(st.integers(0, N - 1), max_size=3)),
        )
        frame[name] = frame[name].astype(CAN_BE_MISSING.get(dtype, dtype) if holes else dtype)
        if holes:
            marks = [np.nan, None, pd.NA] if dtype == "object" else [None]
            frame.loc[holes, name] = choose(st.sampled_from(marks))
            complete[holes] = False
    return frame.set_axis(choose(indexes())), complete


@settings(max_examples=30)
@given(frames(), st.sampled_from(MODELS), st.integers(0, 20))
def test_by_formula(disguised, kind, skipped):
    frame, complete = disguised
    chosen, formula = np.arange(N) >= skipped, "y ~ center(x1) + I(k ** 2) + k + group"
    used = chosen & complete
    result = build(frame, kind, formula, subset=chosen, sample_weights=frame["w"]).fit()
    expected = build(CLEAN[used], kind, formula, sample_weights="w").fit()
    assert_same(result, expected)
    pd.testing.assert_frame_equal(result.weights, expected.weights.set_axis(frame.index[used]))
    assert result.model.labels.n_dropped == (chosen & ~complete).sum()


@settings(max_examples=30)
@given(frames(), st.sampled_from(MODELS), st.permutations(["x1", "k", "group"]))
def test_by_arrays(disguised, kind, covariates):
    frame, complete = disguised
    model = kind(frame["y"], frame[covariates], treatment=frame["d"], mediators=frame["m"])
    result = model.fit(cov_type="cluster", cov_kwds={"groups": frame["school"]})
    expected = build(CLEAN[complete], kind, "y ~ x1 + k + group")
    assert_same(result, expected.fit(cov_type="cluster", cov_kwds={"groups": "school"}))
    assert result.influence.index.equals(frame.index[complete])


@settings(max_examples=60)
@given(indexes(), st.booleans())
def test_a_series_of_weights_goes_by_label_if_it_can_and_else_by_position(index, drop_last):
    frame = CLEAN.set_axis(index)
    frame["y"] = frame["y"].mask((np.arange(N) == N - 1) & drop_last)
    weights = pd.Series(CLEAN["w"].to_numpy())
    by_label = index.nlevels == 1 and set(index) == set(range(N))
    matched = frame.assign(w=weights if by_label else weights.to_numpy())
    shares = [
        build(each, sample_weights=given).design.sample.shares
        for each, given in ((frame, weights), (matched, "w"))
    ]
    np.testing.assert_array_equal(*shares)


@given(indexes())
def test_a_mask_goes_by_position_if_the_data_have_no_index(index):
    mask = pd.Series(np.arange(N) % 3 == 0, index)
    np.testing.assert_array_equal(select_rows(CLEAN, mask, labelled=False), np.arange(0, N, 3))


TOKENS = [*"+-*/:()~,.^|'[]#$%`\\", "**", " ", "x1", "k", "group", "m", "d", "y", "C(", "I(", "Q("]


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*TOKENS, "0", "1", "2", "bs(", "np.log(", "df=", "="]), max_size=7)
)
def test_any_text_is_read_or_refused_with_our_error(tokens):
    for formula, mediators in (("y ~ " + "".join(tokens), "m"), ("y ~ x1", " ".join(tokens))):
        try:
            model = build(CLEAN, formula=formula, mediators=mediators)
        except statsmed.DataError:
            continue
        assert np.isfinite(model.design.sample.basis.matrix).all()
