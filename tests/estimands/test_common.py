"""What holds for every pair of question and model. A new question adds a line to QUESTIONS."""

import functools
import io
import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import MODELS, assert_same
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import statsmed

MINIMAL, CBPS, PROPENSITY, REGRESSION = MODELS
pytestmark = pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")

BLOCKS = {"mediators": ["z", "m"]}
LOST = {"formula": "y_lost ~ x1 + x2 + g", "missing": "weight"}
QUESTIONS = {
    "natural": {},
    "a pair of arms": {"treatment": "arm", "control": "a", "treated": "c"},
    "all arms": {"treatment": "arm", "control": "b"},
    "on the treated": {"target": "treated"},
    "on a subpopulation": {"target": "older"},
    "lost outcomes": LOST,
    "lost mediators, on the controls": {**LOST, "mediators": "m_lost", "target": "control"},
    "one-sided uptake": {"mediators": "uptake"},
    "paths": {"estimand": "paths", **BLOCKS},
    "paths with losses": {"estimand": "paths", "mediators": ["z", "m_lost"], **LOST},
    "interventional": {"estimand": "interventional", **BLOCKS},
    "interventional with all": {
        **{"estimand": "interventional", "mediators": ["z", "m_lost"], **LOST},
        **{"treatment": "arm", "control": "a", "target": "older"},
    },
    "controlled": {"estimand": "controlled", "mediators": "high", "intermediates": "z"},
    "controlled with losses": {"estimand": "controlled", "mediators": "high", **LOST},
    "surrogate": {"estimand": "surrogate", "mediators": "z + m"},
    "surrogate with all": {
        **{"estimand": "surrogate", "mediators": "z + m_lost", "missing": "weight"},
        **{"treatment": "arm", "control": "a", "target": "control"},
    },
    "risk": {"formula": "Surv(time, status > 0) ~ x1 + x2 + g", "horizon": 1.0},
    "restricted mean, with competing risks, ties and losses": {
        **{"formula": "Surv(np.ceil(8 * time), status, cause=1) ~ x1 + x2 + g", "horizon": 9},
        **{"measure": "rmst", "censoring": "x1 + m_lost", "missing": "weight"},
        **{"estimand": "paths", "mediators": ["z", "m_lost"]},
    },
    "controlled risk": {
        **{"formula": "Surv(time, status > 0) ~ x1 + x2 + g", "horizon": 1.0},
        **{"estimand": "controlled", "mediators": "high"},
    },
}
#: The questions that set a column. Their targets are checked in test_settings.py.
DOSE = {"treatment": "dose", "doses": (-0.4, 0.5)}
SETTINGS = {
    "doses at a moderator, with losses": {**DOSE, **LOST, "moderator": "x2", "moderator_at": 0.3},
    "shifted blocks": {"treatment": "dose", "shift": 0.2, "estimand": "interventional", **BLOCKS},
    "four-way risk": {
        **QUESTIONS["risk"],
        "estimand": "four-way",
        "mediators": "high",
        "mediator_at": 0,
    },
}
#: Their weights are checked against dummies in test_fixed_effects.py.
PANELS = {"fixed effects, with losses": {**LOST, "formula": "y_lost ~ x1 + x2 | ward + g"}}
PLAIN = list(QUESTIONS)
QUESTIONS |= SETTINGS | PANELS


def applies(question, kind):
    joined = QUESTIONS[question].get("estimand") == "interventional" or question not in PLAIN
    return not joined or kind in (MINIMAL, REGRESSION)


def pairs(methods, questions=QUESTIONS):
    """Every question with each (model, options of fit) that it has."""
    return pytest.mark.parametrize(
        ("question", "kind", "options"),
        [
            pytest.param(question, kind, options, id=f"{question}-{kind.__name__[:4]}-{options}")
            for question in questions
            for kind, options in methods
            if applies(question, kind)
        ],
    )


EVERY_MODEL = pairs([(kind, {}) for kind in MODELS])
EVERY_METHOD = pairs(
    [
        *((kind, {}) for kind in MODELS),
        (MINIMAL, {"tolerance": 0.06}),
        (MINIMAL, {"tolerance": 0.06, "estimator": "ipw", "dispersion": "quadratic"}),
        (CBPS, {"overidentified": False, "estimator": "ipw"}),
        (PROPENSITY, {"estimator": "ipw", "trim": 0.2}),
    ]
)


def draw(n=800, seed=0):
    """No model is right here, so that every part of a derivative counts."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    d = rng.binomial(1, expit(0.4 * x1))
    z = 0.4 * d + 0.3 * x2 + rng.normal(size=n)
    m = 0.3 * d + 0.3 * z + 0.3 * x1 + rng.normal(size=n)
    y = 6 + 0.5 * d + 0.4 * z + 0.7 * m + 0.3 * m**2 + d * np.abs(x1) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "d": d, "m": m, "z": z, "x1": x1, "x2": x2})
    return data.assign(
        arm=np.where(rng.random(n) < 0.3, "b", np.where(d, "c", "a")),
        g=rng.choice([*"pqr"], n),
        older=x1 > -0.7,
        high=(m > 0.2) * 1,
        uptake=d * (m > 0.2),
        y_lost=data.y.mask(rng.random(n) < expit(0.4 * m - 1.5)),
        m_lost=data.m.mask(rng.random(n) < 0.15),
        second=rng.random(n) < 0.35,
        half=np.arange(n) % 2,
        ward=np.arange(n) // 160,
        school=rng.integers(50, size=n),
        w=rng.uniform(0.5, 2, n),
        time=rng.exponential(size=n) * np.exp(-0.2 * m),
        status=rng.binomial(1, expit(0.8 - 0.4 * m)) * rng.choice([1, 1, 2], n),
        dose=0.4 * d + 0.2 * x1 + rng.normal(size=n),
    )


DATA = draw()


def build(question, kind, data=DATA):
    call = {"formula": "y ~ x1 + x2 + g", "treatment": "d", "mediators": "m"} | QUESTIONS[question]
    if call.get("estimand") == "surrogate":
        data, call["outcome_data"] = data[~data.second].drop(columns="y"), data[data.second]
    return kind.from_formula(data=data, sample_weights="w", **call)


DIRECTION = pd.Series(np.random.default_rng(1).normal(size=len(DATA)))
COUNTS = np.random.default_rng(1).integers(0, 4, len(DATA))
VARIANTS = {
    "plain": DATA,
    "up": DATA.assign(w=DATA.w * np.exp(2e-5 * DIRECTION)),
    "down": DATA.assign(w=DATA.w * np.exp(-2e-5 * DIRECTION)),
    "counted": DATA.assign(w=COUNTS),
    "repeated": DATA.loc[DATA.index.repeat(COUNTS)].assign(w=1.0),
    "recoded": DATA.sample(frac=1, random_state=0).assign(
        x1=DATA.x1 * 1e6 + 1e7, z=DATA.z * -1e-5, g=DATA.g.replace("r", "a"), w=DATA.w * 1e3
    ),
}


@functools.cache
def shared(question, kind, variant="plain"):
    """Tests share these models and fits, and so must not change them."""
    return build(question, kind, VARIANTS[variant])


@functools.cache
def fitted(question, kind, **options):
    return shared(question, kind).fit(**options)


def plainly(question, kind, variant, options):
    """A fit with the cheapest covariance."""
    return shared(question, kind, variant).fit(cov_type="HC0", **options)


def by_row(frame):
    """A result's frame on the data's own labels, also where two samples are stacked."""
    return frame.set_axis(frame.index.get_level_values(-1))


@EVERY_METHOD
def test_influence_is_the_derivative(question, kind, options):
    result, up, down = (plainly(question, kind, v, options) for v in ("plain", "up", "down"))
    influence = by_row(result.influence) / result.nobs
    expected = DIRECTION[influence.index].to_numpy() @ influence
    slopes = (up.params - down.params) / 4e-5
    assert_allclose(slopes, expected, atol=5e-5 * expected.abs().max())
    assert_allclose(influence.T @ influence, result.cov_params(), atol=1e-12)


@EVERY_METHOD
def test_integer_weights_are_repeated_rows(question, kind, options):
    fits = (plainly(question, kind, variant, options) for variant in ("counted", "repeated"))
    assert_allclose(*(fit.params for fit in fits), atol=1e-6)


@pairs([*((kind, {}) for kind in MODELS), *((MINIMAL, {"tolerance": t}) for t in (0.06, "stable"))])
def test_order_units_and_reference_levels_change_nothing(question, kind, options):
    fits = fitted(question, kind, **options), shared(question, kind, "recoded").fit(**options)
    assert_same(*fits, 1e-6)
    varying = fits[0].bse > 0
    assert_allclose(fits[0].df[varying], fits[1].df[varying], rtol=1e-5)


def problems(result, data):
    """Each step's rows, terms and target means, from the data and the estimand's plain data."""
    labels, weights = result.model.labels, by_row(result.weights)
    data = data.loc[weights.index]
    blocks = [pd.get_dummies(data[["x1", "x2", "g"]]) * 1.0]
    blocks += [data[list(names)].astype(float) for names in labels.blocks]
    first = ~data.second if labels.question.kind == "surrogate" else data.w > 0
    arm = data[labels.treatment].astype(str)
    members = {
        None: first,
        "the treated": first & (arm == labels.levels[1]),
        "the controls": first & (arm == labels.levels[0]),
    }.get(labels.target, data.older)
    steps = labels.estimand.steps
    for step in (steps[j] for j in labels.estimand.order):
        targets = []
        for block in range(step.blocks + 1):
            goal = weights[steps[step.parent_of(block)].name] if step.parents else data.w * members
            targets.append(goal @ blocks[block].fillna(0) / goal.sum())
        own = weights[step.name] != 0
        yield (
            weights[step.name][own],
            pd.concat(blocks[: step.blocks + 1], axis=1),
            pd.concat(targets),
        )


@pairs([(MINIMAL, {}), (CBPS, {"overidentified": False}), (REGRESSION, {})], PLAIN)
def test_exact_balance(question, kind, options):
    result = fitted(question, kind, **options)
    for weights, terms, target in problems(result, DATA):
        assert weights.sum() == pytest.approx(1)
        assert_allclose(weights @ terms.loc[weights.index], target, atol=1e-8)
    assert result.balance()["after"].max() < 1e-7


@pytest.mark.parametrize("question", PLAIN)
@settings(max_examples=2)
@given(seed=st.integers(0, 1000), tolerance=st.floats(0.01, 0.2))
def test_the_dual_solves_the_primal(question, seed, tolerance):
    data = draw(500, seed)
    options = {"dispersion": "quadratic", "nonnegative": False, "tolerance": tolerance}
    for weights, terms, target in problems(build(question, MINIMAL, data).fit(**options), data):
        # A mediator's deviation counts the rows that have all the mediators.
        known = data.m_lost.notna() | ("m_lost" not in str(QUESTIONS[question]))
        rows = [known[terms.index] | (name[0] in "xg") for name in terms]
        deviations = [
            np.cov(terms[name][own], aweights=data.w[terms.index][own], ddof=0) ** 0.5
            for name, own in zip(terms, rows, strict=True)
        ]
        base, solved = (
            (data.w / data.w[weights.index].sum())[weights.index],
            cp.Variable(len(weights)),
        )
        gaps = terms.loc[weights.index].to_numpy().T @ solved - target.to_numpy()
        limits = [cp.sum(solved) == 1, cp.abs(gaps) <= tolerance * np.array(deviations)]
        cost = cp.sum_squares(cp.multiply(base.to_numpy() ** -0.5, solved))
        cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
        assert_allclose(weights, solved.value, atol=2e-6)


@EVERY_MODEL
def test_saving(question, kind, options):
    result, stream = fitted(question, kind), io.BytesIO()
    result.save(stream)
    twin = statsmed.load(io.BytesIO(stream.getvalue()))
    assert twin.summary().as_csv() == result.summary().as_csv()
    assert_frame_equal(twin.weights, result.weights)
    assert_same(twin.get_robustcov_results("HC3"), result.get_robustcov_results("HC3"))
    twin.remove_data()
    mixture = np.random.default_rng(0).normal(size=len(result.params)) * result.params.notna()
    assert twin.t_test(mixture).df_denom == pytest.approx(result.t_test(mixture).df_denom, rel=1e-5)


def unless_refused(refused, call):
    if not refused:
        return call()
    with pytest.raises(statsmed.NotApplicableError, match="estimand=|censored"):
        call()


@EVERY_MODEL
def test_every_analysis_works_or_says_why_not(question, kind, options):
    result, estimand = fitted(question, kind), QUESTIONS[question].get("estimand")
    names, varying = list(result.params.index), result.params.abs() > 0

    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    for covariance in {"cov_type": "eif"}, {"cov_type": "HC3"}, clustered:
        ratios = (result.get_robustcov_results(**covariance).bse / result.bse)[varying]
        if question == "shifted blocks":
            # These are differences of all but equal weights, so HC3's correction is most of them.
            ratios = ratios.drop(["IIE0[remainder]", "IIE1[remainder]"], errors="ignore")
        assert ratios.between(0.4, 4 if covariance["cov_type"] == "eif" else 1.6).all()
    boot = result.bootstrap(300, rng=0)
    assert_allclose(boot.bse[varying], result.bse[varying], rtol=0.2)
    assert boot.conf_int(simultaneous=True)[0].notna().equals(result.params.notna())

    pooled = statsmed.pool(
        [result, build(question, kind, DATA.assign(x2=DATA.x2 + DATA.w / 9)).fit()]
    )
    assert (pooled.bse[varying] > 0.8 * result.bse[varying]).all()
    ratios = result.effects("ratio")["estimate"]
    plain = [
        name for name in names if not name.startswith(("PE", "INT")) and "remainder" not in name
    ]
    assert_allclose(np.sign(ratios - 1)[plain], np.sign(result.params)[plain])
    unless_refused(estimand == "surrogate", result.proportion_mediated)
    moderated = "moderator" in QUESTIONS[question]
    links = unless_refused(moderated, result.links)
    assert moderated or (links.dropna().std_err > 0).all()
    tested = unless_refused(
        moderated or estimand in ("controlled", "surrogate"), result.test_mediation
    )
    if tested is not None:
        own = tested.pvalue[tested.index.isin(names)]
        assert own.notna().equals(result.params[own.index].notna())
        # It rejects wherever the t test clearly does.
        assert (own[result.pvalues[own.index] < 0.003] < 0.05).all()
    bounds = unless_refused(
        estimand in ("controlled", "surrogate") or question in SETTINGS,
        lambda: result.sensitivity(0, 0, benchmark="x1"),
    )
    if bounds is not None:
        frame = bounds.summary_frame()
        assert_allclose(frame[["ci_lower", "ci_upper"]], result.conf_int().loc[frame.index])
    for each in filter(None, [result, boot, pooled, bounds]):
        assert "nan" not in each.summary().as_text().split()


@pytest.mark.parametrize("question", QUESTIONS)
def test_comparisons_groups_refits_tolerance_rules_and_plots(question):
    model, result = shared(question, MINIMAL), fitted(question, MINIMAL)
    comparison = model.compare(["minimal", "logit", "regression"], ["eif"])
    varying = result.params.abs() > 0
    assert_same(comparison["minimal"], result)
    assert_same(comparison["regression"], fitted(question, REGRESSION))
    assert ("logit" in comparison) == applies(question, PROPENSITY)

    groups = model.fit_by("half", tolerance="stable")
    assert_same(groups[1], build(question, MINIMAL, DATA[DATA.half == 1]).fit(tolerance="stable"))
    differences = groups.differences().set_index("effect")["std_err"]
    assert_allclose(differences, np.hypot(groups[0].bse, groups[1].bse))
    refits = result.bootstrap(50, "exponential", rng=0, max_failed=0.2)
    assert_allclose(refits.bse[varying], result.bse[varying], rtol=0.6)
    tuned = model.fit(tolerance="tune", grid_size=3, n_resamples=3, rng=0)
    assert ((tuned.params - result.params).abs() < 2 * result.bse)[varying].all()
    assert_same(model.fit(tolerance="auto"), result)

    for each in comparison, groups, refits:
        assert result.params.index[0] in each.summary().as_text()
    axes = plt.subplots(5)[1]
    draws = result.plot_effects, result.plot_balance, result.plot_weights, tuned.plot_tuning
    for ax, plot in zip(axes, (*draws, comparison.plot_effects), strict=True):
        assert plot(ax) is ax.figure and ax.lines
    plt.close("all")


@pairs([(MINIMAL, {}), (CBPS, {}), (PROPENSITY, {"score_learner": LogisticRegression(C=1e4)})])
def test_linear_learners_come_close_to_the_linear_fit_and_are_saved(question, kind, options):
    model = shared(question, kind)
    result = unless_refused(
        not model.labels.estimand.plain_chains,
        lambda: model.fit(outcome_learner=LinearRegression(), n_folds=3, rng=0, **options),
    )
    if result is not None:
        linear = fitted(question, kind)
        assert ((result.params - linear.params).abs().dropna() < 1.5 * linear.bse.dropna()).all()
        assert_allclose(result.bse, linear.bse, rtol=0.5)
        twin = pickle.loads(pickle.dumps(result))
        assert_frame_equal(twin.predictions, result.predictions)
        assert_same(twin.get_robustcov_results("HC3"), result.get_robustcov_results("HC3"))


@pytest.mark.parametrize("kind", [CBPS, PROPENSITY])
def test_scores_refuse_a_step_with_two_parents(kind):
    with pytest.raises(statsmed.NotApplicableError, match="Use MinimalWeightsMediation"):
        build("interventional", kind).fit()
