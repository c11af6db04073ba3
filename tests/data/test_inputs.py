"""Data as users bring it gives the clean frame's answer, in every model and by either route."""

import copy
import functools
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from samples import EFFECTS, assert_same, build, draw, routes
from scipy import sparse

import statsmed

N = 200
COVARIATES = ("x1", "k", "group")


def clean():
    """Values that every dtype holds exactly."""
    data = draw(N, seed=3)
    data[["y", "m", "x1", "x2"]] = (data[["y", "m", "x1", "x2"]] * 64).round() / 64
    data["k"] = (40 + 12 * data["x2"]).round()
    data["pos"] = np.exp(data["m"] / 2)
    data["grade"] = np.array(["low", "mid", "high"])[pd.qcut(data["m"], 3, labels=False)]
    return data.astype({"d": float, "group": object})


by_formula, by_arrays = routes(COVARIATES)


@pytest.fixture
def data():
    return clean()


@functools.cache
def reference(kind):
    return by_formula(kind, clean()).fit()


def test_the_clean_frame_gives_what_least_squares_by_hand_does(data):
    small, large = (patsy.dmatrix(f"x1 + k + group{more}", data) for more in ("", " + m"))

    def predict(basis, response, arm):
        rows = data["d"].to_numpy() == arm
        return basis @ np.linalg.lstsq(basis[rows], np.asarray(response)[rows], rcond=None)[0]

    (y00, y01), (y10, y11) = (
        [predict(small, predict(large, data["y"], d), m).mean() for m in (0, 1)] for d in (0, 1)
    )
    expected = [y11 - y00, y10 - y00, y11 - y01, y01 - y00, y11 - y10]
    np.testing.assert_allclose(reference(statsmed.RegressionMediation).params, expected)


def test_a_binary_treatment_of_any_dtype(model, kind, data):
    for dtype in ("int8", "uint8", "float32", bool, object, "Int64", "boolean", "category"):
        assert_same(model(data.astype({"d": dtype})).fit(), reference(kind))


def test_a_treatment_with_named_levels(model, kind, data):
    text = data["d"].map({0: "placebo", 1: "drug"})
    unused = pd.Categorical(text, ["none", "placebo", "drug"])
    codings = [(text, "drug"), (unused, "drug"), (data["d"] + 1, 2), (2 - data["d"], 1)]
    for values, treated in [*codings, (1 - data["d"], 0)]:
        assert_same(model(data.assign(d=values), treated=treated).fit(), reference(kind))
    summary = model(data.assign(d=text), treated="drug").fit().summary()
    assert "drug against placebo" in str(summary)


def test_a_categorical_mediator(model, kind, data):
    dummies = data.assign(low=1.0 * (data["grade"] == "low"), mid=1.0 * (data["grade"] == "mid"))
    expected = by_formula(kind, dummies, mediators=["low", "mid"]).fit()
    ordered = pd.CategoricalDtype(["low", "mid", "high", "unused"], ordered=True)
    for dtype in (object, "category", ordered):
        assert_same(model(data.astype({"grade": dtype}), mediators=["grade"]).fit(), expected)


@pytest.mark.parametrize("term", ["np.log(pos)", "C(code)", "bs(m, df=4)", "m + m:(x1 + group)"])
def test_a_transformed_mediator(kind, data, term):
    data["code"] = data["grade"].map({"low": 1, "mid": 2, "high": 3})
    by_hand = patsy.dmatrix(term, data)
    exog = patsy.dmatrix("x1 + k + group", data)
    expected = kind(data["y"], exog, treatment=data["d"], mediators=by_hand).fit()
    result = by_formula(kind, data, mediators=[term]).fit()
    assert_same(result, expected)
    assert abs(result.params["NIE1"]) > 0.05


def test_a_boolean_outcome(model, kind, data):
    high = data["y"] > 0
    expected = by_formula(kind, data.assign(y=1.0 * high)).fit()
    for dtype in (bool, "boolean", object):
        assert_same(model(data.assign(y=high.astype(dtype))).fit(), expected)
    text = data.assign(y=np.where(high, "yes", "no"))
    assert_same(build(text, kind, "I(y == 'yes') ~ x1 + k + group").fit(), expected)


def with_holes(data):
    holed = data.astype({"m": object, "k": "Int64", "d": "boolean"})
    holes = {"y": np.nan, "m": None, "k": pd.NA, "d": pd.NA, "group": None, "x1": np.nan}
    for j, (name, mark) in enumerate(holes.items()):
        holed.loc[[j, 7 * j + 20], name] = mark
    return holed, holed[list(holes)].notna().all(axis=1)


def test_missing_values_drop_their_rows(model, kind, data):
    holed, kept = with_holes(data)
    result = model(holed).fit()
    assert_same(result, by_formula(kind, data[kept]).fit())
    assert result.weights.index.equals(data.index[kept])
    assert "12 (missing values)" in str(result.summary())
    with pytest.raises(statsmed.DataError) as caught:
        model(holed, missing="raise")
    assert all(f"{name} (2 rows)" in str(caught.value) for name in ("y", "m", "d", *COVARIATES))


def test_missing_values_under_stateful_transforms(kind, data):
    holed, kept = with_holes(data)
    terms = ["center(x1)", "standardize(k)", "group"], ["bs(m, df=4)"]
    assert_same(by_formula(kind, holed, *terms).fit(), by_formula(kind, data[kept], *terms).fit())


def test_unused_columns_may_hold_anything(model, kind, data):
    data = data.assign(x2=np.nan, w=np.inf, notes=[[1]] * N, when=pd.NaT)
    result = model(data).fit()
    assert result.nobs == N
    assert_same(result, reference(kind))


def test_nullable_narrow_sparse_and_object_dtypes(model, kind, data):
    for dtypes in (
        {"y": "Float64", "m": "Float32", "k": "Int64", "d": "boolean", "group": "string"},
        {"y": "float32", "m": "float16", "k": "int8", "x1": "float32", "group": "category"},
        {"x1": pd.SparseDtype(float), "k": pd.SparseDtype(int), "d": pd.SparseDtype(bool)},
        {"y": ">f8", "d": ">i2"},
        object,
    ):
        assert_same(model(data.astype(dtypes)).fit(), reference(kind))
    mixed = [(Decimal, float, int)[j % 3](value) for j, value in enumerate(data["k"])]
    objects = data.assign(x1=data["x1"].map(Decimal), k=pd.Series(mixed, dtype=object))
    assert_same(model(objects).fit(), reference(kind))


def test_arrow_dtypes(model, kind, data):
    pa = pytest.importorskip("pyarrow")
    arrow = data.convert_dtypes(dtype_backend="pyarrow")
    assert_same(model(arrow).fit(), reference(kind))
    coded = pd.arrays.ArrowExtensionArray(pa.array(data["group"]).dictionary_encode())
    decimals = data["x1"].map(Decimal).astype(pd.ArrowDtype(pa.decimal128(12, 6)))
    assert_same(model(arrow.assign(group=coded, x1=decimals)).fit(), reference(kind))
    # Arrow tells a NaN from a null, and isna() may see only the null.
    arrow["m"] = pd.arrays.ArrowExtensionArray(pa.array([np.nan, None, *data["m"][2:]]))
    assert_same(model(arrow).fit(), by_formula(kind, data[2:]).fit())


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float16"])
def test_small_integers_do_not_overflow(kind, data, dtype):
    expected = by_formula(kind, data.assign(square=data["k"] ** 2), ["k", "square"]).fit()
    assert_same(by_formula(kind, data.astype({"k": dtype}), ["k", "I(k**2)"]).fit(), expected)


@pytest.fixture(scope="module")
def foreign_frames(tmp_path_factory):
    pyreadstat, folder = pytest.importorskip("pyreadstat"), tmp_path_factory.mktemp("files")
    data = clean()[["y", "d", "m", *COVARIATES]]
    data["group"] = data["group"].map({"a": 3, "b": 1, "c": 2})
    labels = {"d": {0: "control", 1: "treated"}, "group": {1: "b", 2: "c", 3: "a", 9: "refused"}}
    narrow = data.astype({"d": "int8", "group": "int8", "k": "int8", "m": "float32"})
    narrow.to_stata(folder / "study.dta", value_labels=labels)
    pyreadstat.write_sav(data, str(folder / "study.sav"), variable_value_labels=labels)
    return pd.read_stata(folder / "study.dta"), pd.read_spss(folder / "study.sav")


def test_frames_from_stata_and_spss(model, kind, foreign_frames):
    for frame in foreign_frames:
        assert_same(model(frame, treated="treated").fit(), reference(kind))


def test_a_polars_frame(model, kind, data):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({name: data[name].tolist() for name in data})
    frame = frame.with_columns(unused=pl.Series(np.ones((N, 2))), d=pl.col("d") > 0)
    for dtype in (pl.String, pl.Categorical, pl.Enum(["c", "z", "a", "b"])):
        assert_same(model(frame.cast({"group": dtype})).fit(), reference(kind))
    holed = frame.with_columns(k=pl.Series([None, *data["k"].astype(int)[1:]]))
    expected = by_formula(kind, data[1:], sample_weights="w").fit()
    assert_same(model(holed, sample_weights=holed["w"]).fit(), expected)


def test_dicts_records_and_arrow_tables(kind, data):
    arrays = {name: data[name].to_numpy() for name in data}
    for table in (arrays, data.to_dict("list"), data.to_dict("records"), data.to_records()):
        assert_same(by_formula(kind, table).fit(), reference(kind))
    exog = {name: arrays[name] for name in COVARIATES}
    result = kind(arrays["y"], exog, treatment=arrays["d"], mediators=arrays["m"]).fit()
    assert_same(result, reference(kind))
    table = pytest.importorskip("pyarrow").table(arrays)
    assert_same(by_formula(kind, table).fit(), reference(kind))


def test_arrays_of_every_shape(kind, data):
    y, d, m = (data[name].to_numpy() for name in "ydm")
    matrix = patsy.dmatrix("x1 + k + group", data)
    bare, objects = np.asarray(matrix)[:, 1:], data[list(COVARIATES)].to_numpy()
    columns = [data[name] for name in COVARIATES]
    for exog in (matrix, bare, bare.tolist(), sparse.csr_array(bare), objects, columns):
        result = kind(y[:, None], exog, treatment=d.tolist(), mediators=[m]).fit()
        assert_same(result, reference(kind))
    masked = np.ma.masked_array(bare, mask=np.arange(bare.size).reshape(bare.shape) == 0)
    result = kind(y, masked, treatment=d, mediators=np.ma.masked_array(m, np.arange(N) == 1)).fit()
    assert_same(result, by_formula(kind, data[2:]).fit())


def test_names_of_columns_of_exog(kind, data):
    exog = sm.add_constant(data[["d", "m", "w", *COVARIATES]])
    model = kind(data["y"], exog, treatment="d", mediators=["m"], sample_weights="w")
    assert_same(model.fit(), by_formula(kind, data, sample_weights="w").fit())
    assert (model.labels.covariates, model.labels.redundant) == (COVARIATES, ())


INDEXES = {
    "shuffled": pd.Index(np.random.default_rng(0).permutation(N)),
    "duplicated": pd.Index(np.arange(N) // 3),
    "text": pd.Index([f"row {N - j}" for j in range(N)]),
    "multi-level": pd.MultiIndex.from_arrays([np.arange(N) % 7, np.arange(N) // 7]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_results_carry_the_index(model, kind, data, index):
    result = model(data.set_axis(index)).fit()
    assert_same(result, reference(kind))
    for name in ("weights", "influence"):
        expected = getattr(reference(kind), name).set_axis(index)
        pd.testing.assert_frame_equal(getattr(result, name), expected)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_subset(kind, data, index):
    data = data.set_axis(index)
    mask = pd.Series(np.arange(N) >= 30, index)
    expected = by_formula(kind, data[mask]).fit()
    for subset in (mask, mask.to_numpy(), mask.tolist(), index[mask]):
        result = by_formula(kind, data, subset=subset).fit()
        assert_same(result, expected)
        assert result.influence.index.equals(index[mask])


def test_weights_and_clusters_are_aligned_to_the_rows_kept(model, kind, data):
    holed, kept = with_holes(data)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    expected = by_formula(kind, data[kept], sample_weights="w").fit(**clustered)
    for form in (np.asarray, list, lambda values: values[::-1], lambda values: values[kept]):
        built = model(holed, sample_weights=form(data["w"]))
        result = built.fit(cov_type="cluster", cov_kwds={"groups": form(data["school"])})
        assert_same(result, expected)


def test_a_zero_weight_is_a_row_left_out(model, kind, data):
    data.loc[:4, "w"] = 0
    result = model(data, sample_weights="w").fit()
    assert_same(result, by_formula(kind, data[5:], sample_weights="w").fit())
    assert (result.weights[:5] == 0).all(axis=None)


@pytest.mark.parametrize(
    "names",
    [
        ("the outcome", "été <1>", 'it\'s "m"', "a + b", "<b>x</b>"),
        ("y", "Q", "I", "C", "Intercept"),
        ("class", "np", "C", "I", "Q"),
    ],
)
def test_awkward_column_names(kind, data, names):
    y, d, m, x, k = names
    data = data.rename(columns=dict(zip(["y", "d", "m", "x1", "k"], names, strict=True)))
    formula = f"Q({y!r}) ~ I(np.negative(Q({x!r}))) + Q({k!r}) + C(group)"
    exog = data[[x, k, "group"]]
    for model in (
        kind.from_formula(formula, data, treatment=d, mediators=[m]),
        kind(data[y], exog, treatment=data[d], mediators=data[m]),
    ):
        result = model.fit()
        assert_same(result, reference(kind))
        if "<" in k:
            assert "&lt;b&gt;x&lt;/b&gt;" in result.summary().as_html()
            assert "<b>" not in result.summary().as_latex()


def test_the_callers_function_and_variables(kind, data):
    offset, extra = 3.0, data["k"].to_numpy()  # noqa: F841

    def shifted(values):
        return values + offset

    formula = "y ~ I(x1 - offset) + extra + group"
    model = kind.from_formula(formula, data, treatment="d", mediators="shifted(m)")
    assert_same(model.fit(), reference(kind))
    compared = [each.compare(["logit"]).summary_frame() for each in (model, reference(kind).model)]
    pd.testing.assert_frame_equal(*compared)


def test_a_local_function_in_a_parallel_bootstrap(data):
    def shifted(values):
        return values + 3

    kind = statsmed.MinimalWeightsMediation
    model = kind.from_formula("y ~ x1 + k + group", data, treatment="d", mediators="shifted(m)")
    parallel = model.fit().bootstrap(50, rng=1, n_jobs=2)
    assert_same(parallel, reference(kind).bootstrap(50, rng=1))


def test_redundant_terms_are_listed_and_harmless(model, kind, data):
    data = data.join(pd.get_dummies(data["group"])).assign(sum=data["x1"] + data["k"], same="one")
    result = model(data, ["c", "k", "a", "x1", "sum", "b", "same"]).fit()
    assert_same(result, reference(kind))
    assert result.model.labels.redundant == ("sum", "b[T.True]", "same")
    assert "sum, b[T.True], same" in str(result.summary())


@pytest.mark.parametrize("terms", ["group + k + x1 - 1", "0 + x1 + x1 + k + C(group, Sum) + group"])
def test_the_order_of_terms_and_the_intercept_do_not_matter(kind, data, terms):
    assert_same(build(data, kind, f"y ~ {terms}").fit(), reference(kind))


def test_no_covariates(model, data):
    means = data.groupby("d")["y"].mean()
    assert model(data, []).fit().params["ATE"] == pytest.approx(means[1] - means[0])


def test_one_binary_covariate_gives_the_stratified_difference(model, data):
    data["flag"] = (data["x1"] > 0).astype(int)
    means = data.groupby(["d", "flag"])["y"].mean()
    expected = (means[1] - means[0]) @ data["flag"].value_counts(normalize=True)
    assert model(data, ["flag"]).fit().params["ATE"] == pytest.approx(expected)


@pytest.mark.parametrize("extra", [["x2"], ["x2", "w"], ["x2", "w", "school"]])
def test_five_columns_are_not_taken_for_the_five_effects(model, data, extra):
    result = model(data, ["x1", "k", *extra]).fit()
    assert list(result.params.index) == list(result.cov_params().columns) == EFFECTS
    assert result.t_test("NIE1 = 0").effect[0] == pytest.approx(result.params["NIE1"])


def test_units_do_not_matter(model, kind, data):
    scaled = data.assign(x1=data["x1"] * 1e-9, k=data["k"] * 1e9, m=data["m"] * 1e-9)
    assert_same(model(scaled).fit(), reference(kind), 1e-6)


def test_a_year_and_its_cube(model, kind, data):
    def powers(year):
        return data.assign(year=year, square=year**2, cube=year**3)

    terms, since = ["x1", "year", "square", "cube"], data["school"] // 2 - 10
    expected = by_formula(kind, powers(since), terms).fit()
    assert_same(model(powers(since + 2000), terms).fit(), expected, 1e-6)


def test_nothing_of_the_callers_is_changed_and_nothing_is_printed(model, data, capsys):
    holed, _ = with_holes(data.set_axis(INDEXES["shuffled"]))
    before, filters = copy.deepcopy(holed), list(warnings.filters)
    state, errors = repr(np.random.get_state()), np.geterr()  # noqa: NPY002
    result = model(holed, sample_weights="w").fit()
    result.summary(), result.balance(), result.diagnostics()
    pd.testing.assert_frame_equal(holed, before)
    assert (repr(np.random.get_state()), np.geterr()) == (state, errors)  # noqa: NPY002
    assert warnings.filters == filters
    assert capsys.readouterr() == ("", "")


def test_a_labelled_mask_selects_by_position_from_data_without_an_index():
    shuffled = draw().sample(frac=1, random_state=0)
    mask = shuffled.x1 > -1
    assert_same(build(shuffled.to_dict("list"), subset=mask).fit(), build(shuffled[mask]).fit())
