"""Input with no right answer gets an error, or a warning, that names the cause."""

import datetime
import functools

import numpy as np
import pandas as pd
import pytest
from samples import MODELS, assert_same, build, draw, routes
from statsmodels.genmod import families

import statsmed
from statsmed import DataError, DataWarning, OptionError, OverlapWarning, StatsmedError

N = 200
Minimal = statsmed.MinimalWeightsMediation


by_formula, by_arrays = routes(("x1", "x2"))


@pytest.fixture
def data():
    return draw(N)


def cycle(*values):
    return pd.Series([values[j % len(values)] for j in range(N)])


def test_a_treatment_that_is_not_binary(model, data):
    for values, treated, message in [
        (cycle("yes", "no"), None, r"'no' \(100 rows\), 'yes' \(100 rows\).*treated="),
        (cycle("yes", "no").astype("category"), None, "'no'.*'yes'.*treated="),
        (cycle(1, 2), None, r"1 \(100 rows\), 2 \(100 rows\).*treated="),
        (cycle("0", "1"), None, "treated='1'"),
        (cycle(1), None, r"two distinct levels.*1 \(200 rows\)"),
        (cycle(0, 1, 2, 2), 1, r"0 \(50 rows\), 1 \(50 rows\), 2 \(100 rows\)"),
        (cycle("Yes", "yes "), "Yes", r"'Yes' \(100 rows\), 'yes ' \(100 rows\)"),
        (cycle("Yes", "yes ", "No", "No"), "Yes", r"'No' \(100 rows\).*'yes ' \(50 rows\)"),
        (data["w"], None, r"200 values.*doses=.*shift="),
        (cycle("yes", "no"), "Yes", "treated='Yes' is not a level"),
        (cycle(1, 2), True, "treated=True is not a level"),
        (cycle(1, 2), pd.NA, "is not a level"),
        (cycle(1, 2), [2], "is not a level"),
    ]:
        with pytest.raises(DataError, match=message):
            model(data.assign(d=values), treated=treated)


def test_a_variable_in_the_wrong_role(model, data):
    right = r"from_formula\('y ~ x1', data, treatment='d', mediators='m'\)"
    for covariates, mediators in [("d", ""), ("m", ""), ("y", ""), ("", "d"), ("", "y")]:
        with pytest.raises(DataError, match=right):
            model(data, ["x1", *covariates], ["m", *mediators])


@pytest.mark.parametrize(
    ("formula", "mediators"),
    [
        ("y ~ x1 + C(d)", "m"),
        ("y ~ x1 + x1:d", "m"),
        ("y ~ x1 + data.d", "m"),
        ("y ~ x1 + data['m']", "m"),
        ("y ~ x1 + np.exp(m)", "m"),
        ("y ~ x1 + m", "np.exp(m)"),
        ("y ~ x1 + m", "m + w"),
        ("y ~ x1 + m", "m * x1"),
        ("y ~ x1 * m", "m * x1"),
        ("y ~ x1", "m * d"),
        ("np.exp(y) ~ x1 + I(y > 0)", "m"),
    ],
)
def test_a_role_is_seen_through_any_term(data, formula, mediators):
    with pytest.raises(DataError, match=r"from_formula\('\S+ ~ (x1|1)', data"):
        Minimal.from_formula(formula, data, treatment="d", mediators=mediators)


def test_roles_are_seen_in_arrays_without_names(kind, data):
    y, d, m = (data[name].to_numpy() for name in "ydm")
    for extra, message in [("d", "treatment"), ("y", "equals the outcome"), ("m", "determined")]:
        with pytest.raises(DataError, match=message):
            kind(y, data[["x1", extra]].to_numpy(), treatment=d, mediators=m)


@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees")
def test_a_mediator_that_carries_nothing(model, data):
    for values in (3.0, "same", 2 * data["x1"] - data["x2"]):
        data["idle"] = values
        with pytest.raises(DataError, match="mediator idle is constant or determined"):
            model(data, mediators=["idle"])
        with pytest.warns(DataWarning, match="mediator idle is constant or determined"):
            result = model(data, mediators=["m", "idle"]).fit()
        assert "mediator idle" in str(result.summary())


def test_powers_do_not_hide_a_determined_mediator(data):
    with pytest.warns(DataWarning, match="mediator m is constant or determined"):
        build(data.assign(m=2 * data["x1"]), mediators="m + I(m ** 2) + m:x2").fit()


def test_a_covariate_left_out_of_the_formula(data):
    with pytest.warns(DataWarning, match="w: used only in interactions"):
        build(data, mediators="m + m:w").fit()


@pytest.mark.parametrize("role", ["covariates", "mediators"])
def test_arms_that_do_not_overlap(model, kind, data, role):
    data["apart"] = data["w"] + 2 * data["d"]
    data["site"] = np.where((data["d"] == 1) & (data.index < 20), "rare", data["group"])
    for name, message in [("apart", "apart separates the arms"), ("site", "'rare' of site")]:
        built = model(data, **{role: ["x1" if role == "covariates" else "m", name]})
        if kind is not statsmed.RegressionMediation:
            with pytest.raises(statsmed.EstimationError, match=message):
                built.fit()
            continue
        with pytest.warns(statsmed.StatsmedWarning) as caught:
            notes = " ".join(built.fit().summary().notes)
        assert message in notes
        assert any(w.category is OverlapWarning and message in str(w.message) for w in caught)


@pytest.mark.parametrize("kind", MODELS[:3])
def test_weights_that_cannot_converge_are_never_returned(kind, data):
    data["d"] = (data["x1"] + data["x2"] > 0).astype(int)
    for route in (by_formula, by_arrays):
        with pytest.raises(statsmed.EstimationError, match="x1|x2"):
            route(kind, data).fit()


def test_an_outcome_that_is_no_number(model, data):
    for values in (cycle("yes", "no"), cycle("1", "2"), cycle("a", "b").astype("category")):
        with pytest.raises(DataError, match="outcome y must be numeric"):
            model(data.assign(y=values))
    with pytest.raises(DataError, match="outcome y is 1 in every row"):
        model(data.assign(y=1))


@pytest.mark.parametrize("name", ["y", "m", "x1"])
def test_infinity(model, data, name):
    data.loc[7, name] = -np.inf
    for dtype in (float, "Float64", object):
        with pytest.raises(DataError, match=f"{name} is infinite or undefined in 1 of"):
            model(data.astype({name: dtype}))


def test_infinity_in_a_row_that_is_left_out_is_harmless(data):
    expected = build(data[1:]).fit()
    data.loc[0, "x1"] = np.inf
    assert_same(build(data, subset=data.index > 0).fit(), expected)


@pytest.mark.parametrize("value", [0, -1])
def test_the_logarithm_of_zero_or_less(kind, data, value):
    data.loc[7, "w"] = value
    for formula, mediators in [
        ("np.log(w) ~ 1", "m"),
        ("y ~ np.log(w)", "m"),
        ("y~1", "np.log(w)"),
    ]:
        with pytest.raises(DataError, match=r"np.log\(w\) is infinite or undefined in 1 of"):
            build(data, kind, formula, mediators=mediators)


DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(N) % 3, "D")
AMBIGUOUS = [
    (cycle("1,5", "2,5", "3"), "numbers as text"),
    (cycle("12 ", "13 ", "14"), "numbers as text"),
    (cycle(1.5, 2, "."), "numbers as text"),
    (cycle("0", "1", ".", "NA", "n/a"), "numbers as text"),
    (cycle("$1,200", "$900"), "numbers as text"),
    (cycle(b"1", b"2"), "numbers as text"),
    (DAYS, "dates"),
    (DAYS.date, "dates"),
    (DAYS.to_period("D"), "dates"),
    (DAYS - DAYS[0], "dates"),
    (DAYS.strftime("%Y-%m-%d"), "dates"),
    (DAYS.strftime("%d%b%Y"), "dates"),
]


def test_ambiguous_columns(model, data):
    aged = pd.Categorical(cycle(*range(20, 50), "89 or older"))
    for values, message in [
        *AMBIGUOUS,
        (aged, "mixed with text"),
        ([f"p{j}" for j in range(N)], "200 levels in 200 rows, like an identifier"),
        (cycle(1j, 2), "complex"),
        (cycle([1], [2]), "lists"),
    ]:
        with pytest.raises(DataError, match=f"odd .*{message}"):
            model(data.assign(odd=values), ["x1", "odd"])
    for name in ("id", "person_id", "SEQN"):
        with pytest.raises(DataError, match=f"{name} looks like an identifier"):
            model(data.assign(**{name: np.arange(N) + 1000}), ["x1", name])


@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees")
def test_ambiguous_columns_are_accepted_in_c(data):
    for values, _ in AMBIGUOUS:
        data["odd"] = values
        data["code"] = pd.factorize(data["odd"])[0]
        assert_same(*(build(data, formula=f"y ~ C({name})").fit() for name in ("odd", "code")))


@pytest.mark.parametrize(
    ("levels", "message"),
    [(("north", "North ", "south"), "case or spaces"), (("north", "", "south"), "missing values")],
)
@pytest.mark.filterwarnings("ignore:Fewer than 3 degrees")
def test_suspicious_levels_are_warned_of(data, levels, message):
    with pytest.warns(DataWarning, match=f"region .*{message}"):
        build(data.assign(region=cycle(*levels)), formula="y ~ region").fit()


def test_bad_sampling_weights(model, data):
    for weights, message in [
        (data["w"].mask(data.index == 3, -1), "negative in 1 of"),
        (data["w"].mask(data.index == 3), "missing in 1 of"),
        (data["w"].astype("Float64").mask(data.index == 3), "missing in 1 of"),
        (data["w"].mask(data.index == 3, np.inf), "infinite in 1 of"),
        (np.zeros(N), "zero in every row"),
        (data["d"], "control arm has 0 rows"),
        (data["group"], "must be numeric"),
        (np.ones(N - 1), "199 values"),
        (np.ones((N, 2)), "one column"),
        (data["w"].set_axis(data.index + 5), "index of sample_weights"),
        ({"w": 1}, "sample_weights"),
        ([[1], [1, 2]], "sample_weights"),
    ]:
        with pytest.raises(DataError, match=message):
            model(data, sample_weights=weights)


def test_bad_clusters(data):
    model = build(data.rename_axis("person"))
    for groups, message in [
        (data["school"].mask(data.index == 3), "missing in 1 of"),
        (data["school"].astype(str).mask(data.index < 2, ""), "missing in 2 of"),
        (data["d"], "one cluster"),
        (data[["school", "group", "d"]], "3 columns, and clusters may run in one or two ways"),
        ("shool", "Did you mean 'school'"),
        ("person", "reset_index"),
    ]:
        with pytest.raises(DataError, match=message):
            model.fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_arms_with_too_few_rows(model, data):
    few = data.assign(d=(data.index < 2).astype(int))
    with pytest.raises(DataError, match="treated arm has 2 rows, but there are 3 terms"):
        model(few)
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 20))).add_prefix("v")
    with pytest.raises(DataError, match="treated arm has 15 rows, but there are 21 terms"):
        model(data.assign(d=(data.index < 15).astype(int)).join(extra), list(extra))


def test_no_rows(model, data):
    with pytest.raises(DataError, match=r"No complete rows.*x2 \(200 rows\)"):
        model(data.assign(x2=None))
    with pytest.raises(DataError, match="No complete rows.*empty"):
        model(data[:0])


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "incme ~ x1"},
        {"formula": "y ~ Income"},
        {"formula": "y ~ np.log(incme)"},
        {"formula": "y ~ Q('incme')"},
        {"formula": "y ~ x1 + income - incme"},
        {"treatment": "incme"},
        {"mediators": ["m", "incme"]},
        {"mediators": ["in come"]},
        {"outcome_covariates": "incme"},
        {"outcome_mediators": "m:incme"},
        {"sample_weights": "incme"},
    ],
    ids=str,
)
def test_a_misspelt_column(kind, data, options):
    with pytest.raises(DataError, match="Did you mean 'income'"):
        build(data.assign(income=data["w"]), kind, **options)


def test_a_misspelt_name_in_exog(kind, data):
    exog = data[["d", "m"]].assign(income=data["w"])
    for role in ("treatment", "mediators", "sample_weights"):
        with pytest.raises(DataError, match="Did you mean 'income'"):
            kind(data["y"], exog, **{"treatment": "d", "mediators": "m", role: "incme"})


def test_a_misspelt_option(model, data):
    for options, meant in [
        ({"sample_weight": "w"}, "sample_weights"),
        ({"missing": "dorp"}, "drop"),
    ]:
        with pytest.raises(OptionError, match=f"Did you mean '{meant}'"):
            model(data, **options)
    for options, meant in [
        ({"covtype": "HC0"}, "cov_type"),
        ({"cov_type": "clustered"}, "cluster"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "school"}}, "groups"),
        ({"outcome_family": "binomal"}, "binomial"),
    ]:
        with pytest.raises(OptionError, match=f"Did you mean '{meant}'"):
            model(data).fit(**options)


@pytest.mark.parametrize("role", ["treatment", "mediators"])
def test_a_required_argument_left_out(kind, data, role):
    names = {
        name: value for name, value in [("treatment", "d"), ("mediators", "m")] if name != role
    }
    calls = [
        functools.partial(kind.from_formula, "y ~ x1", data, **names),
        functools.partial(kind, data["y"], data[["x1", "d", "m"]], **names),
    ]
    for call in calls:
        with pytest.raises((TypeError, OptionError), match=role):
            call()
        for nothing in (None, []):
            with pytest.raises(DataError, match=role):
                call(**{role: nothing})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x1 + x2", "one outcome"),
        ("y + w ~ x1", "one outcome"),
        ("y - w ~ x1", r"Wrap arithmetic in I\(\)"),
        ("C(y) ~ x1", r"without C\(\)"),
        ("bs(y, df=3) ~ x1", "several columns"),
        ("d ~ x1", "treatment 'd' is in the outcome"),
        ("y ~ .", "list them"),
        ("y ~ x1 +", "Cannot read"),
        ("y ~ (x1", "Cannot read"),
        ("y ~ `x1`", r"Q\('name'\)"),
        ("y ~ x1 / 100", r"I\(\)"),
        ("y ~ x1:(1 + x2)", "do no arithmetic"),
        ("y ~ x1, x2", "commas"),
        ("y ~ school^2", "not a power"),
        ("y ~ I(school^2)", "not a power"),
        ("y ~ x1 + (1 | school)", "cov_type='cluster'"),
        ("y ~ log(w)", r"Write np\.log"),
        ("y ~ factor(group)", "Write C"),
        ("y ~ np.log(group)", "group is not numeric"),
        ("y ~ np.lgo(w)", "cannot be evaluated.*lgo"),
        ("y ~ bs(x1, df=1)", "cannot be evaluated"),
        ("y ~ x1.mean()", "one value for each"),
        ("y ~ x1.shift(1)", "undefined in 1 of"),
        ("y ~ C(group, levels=['a', 'b'])", "omits levels that occur: 'c'"),
        ("y ~ C(group, levels=3)", "levels must be a list"),
        ("y ~ C(group, Treatment('z'))", "contrast of"),
        ("y ~ C(group, [[0], [1]])", "does not fit the 3 levels"),
        ("y ~ C(group, 'Sum')", "contrast of"),
        ("y ~ " + "x1 + (" * 600 + "x1" + ")" * 600, "Cannot read"),
        (None, "formula must be text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_formula(data, formula, message):
    with pytest.raises(DataError, match=message):
        build(data, formula=formula)


def test_a_lag_is_not_taken_across_dropped_rows(data):
    data.loc[5, "y"] = np.nan
    with pytest.raises(DataError, match="neighbouring rows"):
        build(data, formula="y ~ x1.shift(1).fillna(0)")


def test_a_series_of_the_callers_with_another_index(data):
    other = data["x2"][::-1]  # noqa: F841
    with pytest.raises(DataError, match="other has another index"):
        Minimal.from_formula("y ~ other", data, treatment="d", mediators="m")


def test_a_bad_subset(data):
    for subset, message in [
        ((data["x1"] > 0).astype(int), "0/1"),
        (lambda frame: frame.age > 0, "age"),
        ("x1 > 0", "one boolean for each row"),
        ([True, False], "one boolean for each row"),
        ([0, 1, N + 5], "labels"),
        ((data["x1"] > 0).astype(object).mask(data.index == 0), "one boolean for each row"),
        (data["x1"] > 99, "empty"),
    ]:
        with pytest.raises(DataError, match=message):
            build(data, subset=subset)
    stacked = pd.concat([data, data])
    for stop in (N - 50, N + 50):
        with pytest.raises(DataError, match="index has duplicates"):
            build(stacked, subset=stacked.index[:stop])


def test_data_that_is_no_table(data):
    for table, message in [
        ("study.csv", "not a str"),
        (None, "not a NoneType"),
        ({"y": [1, 2], "d": [0]}, "one length"),
        ({"y": data["y"], "d": data["d"][::-1], "m": np.ones(N)}, "different indexes"),
        (pd.concat([data, data["x1"]], axis=1), "2 columns named 'x1'"),
        (pd.concat({"a": data}, axis=1), "several levels"),
    ]:
        with pytest.raises(DataError, match=message):
            build(table)


def test_arrays_that_do_not_fit_together(kind, data):
    good = {
        "endog": data["y"],
        "exog": data[["x1"]],
        "treatment": data["d"],
        "mediators": data["m"],
    }
    twice = pd.concat([data["m"], data["m"] ** 2], axis=1)
    for change, message in [
        ({"treatment": data["d"][::-1]}, "index of treatment"),
        ({"exog": {"x1": data["x1"][::-1]}}, "index of exog"),
        ({"mediators": np.ones(N - 1)}, "199 rows, but endog has 200"),
        ({"endog": data[["y", "w"]]}, "one column, not 2"),
        ({"exog": np.ones((N, 2, 2))}, "exog must be an array"),
        ({"exog": [[1], [1, 2]]}, "exog must be an array"),
        ({"endog": "y ~ x1"}, "call from_formula"),
        ({"exog": twice, "mediators": "m"}, "Several different columns"),
        ({"exog": [datetime.date(2020, 1, 1)] * N}, "dates"),
    ]:
        with pytest.raises(DataError, match=message):
            kind(**good | change)


def test_arrays_given_to_from_formula(data):
    for options in ({"treatment": data["d"]}, {"mediators": data[["m"]]}):
        with pytest.raises(DataError, match="call the class itself"):
            build(data, **options)


@pytest.mark.parametrize(
    ("tolerance", "message"),
    [
        (-0.1, "must be a number"),
        (np.nan, "must be a number"),
        (None, "must be a number"),
        ((0.1, 0.1, 0.1), "3 entries"),
        ({"x11": 0.1}, "Did you mean 'x1'"),
        ({"x1": "big"}, "tolerance of x1"),
        (({"m": 0.1}, 0), "'m'.*step 1"),
        ({"w": 0.1}, "'w'.*not balanced"),
    ],
)
def test_a_bad_tolerance(data, tolerance, message):
    with pytest.raises(OptionError, match=message):
        build(data, outcome_covariates="x1 + w").fit(tolerance=tolerance)


def test_a_tolerance_reaches_the_columns_that_it_names(data):
    model = build(data, formula="y ~ I(x1**2) + group + x2")
    result = model.fit(tolerance={"I(x1**2)": 0.01, "group": 0.02, "group[T.c]": 0.003})
    worst = result.balance().groupby("term")["after"].max()
    expected = {"I(x1 ** 2)": 0.01, "group[T.b]": 0.02, "group[T.c]": 0.003, "x2": 0, "m": 0}
    exact = model.fit(tolerance=expected)
    assert_same(result, exact)
    assert worst["group[T.b]"] > worst["group[T.c]"] > 1e-6 > worst["x2"]


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("binomial", "from 0 to 1, but y runs"),
        (families.Poisson, "from 0 to inf"),
        (families.Binomial(families.links.Probit()), "default link"),
        (families.Gamma(families.links.Log()), "default link"),
        (families.Family, "default link"),
        (3, "default link"),
    ],
)
def test_a_bad_outcome_family(data, family, message):
    with pytest.raises(StatsmedError, match=message):
        build(data).fit(outcome_family=family)
