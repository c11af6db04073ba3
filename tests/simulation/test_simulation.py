"""The designs against independent calculations, the runner, and the scripts built on them."""

import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import EFFECTS, assert_same
from scipy import integrate, stats
from scipy.special import expit, logit

import statsmed
from statsmed import simulation
from statsmed.simulation import Design, monte_carlo

STUDIES = Path(__file__).parents[2] / "docs" / "studies"
SMALL = simulation.linear(80, 3)
Z = ["z1", "z2", "z3", "z4"]


def default_fit(trial):
    return trial.model().fit()


def mean_of_normals(n=20, draw=None):
    """A design whose estimator has a known distribution."""
    return Design(draw or (lambda rng: rng.normal(3, 2, n)), {"mean": 3}, print)


def interval(estimate, error, margin):
    figures = [[estimate, error, estimate - margin, estimate + margin]]
    return pd.DataFrame(figures, ["mean"], ["estimate", "std_err", "ci_lower", "ci_upper"])


def t_interval(trial):
    error = trial.data.std(ddof=1) / np.sqrt(20)
    return interval(trial.data.mean(), error, 2.093 * error)


def test_true_effects_match_adaptive_quadrature():
    def shift(index):
        return expit(index - 1) - expit(index + 0.5)

    spread = np.sqrt(1 + 0.25 + 0.81 + 1)
    mean = integrate.quad(lambda t: shift(spread * t) * stats.norm.pdf(t), -12, 12)[0]
    ts = simulation.tchetgen_shpitser().effects
    assert list(ts) == EFFECTS
    assert list(ts.values()) == pytest.approx([1 + mean, 1, 1, mean, mean], abs=1e-9)
    assert ts["NIE0"] == pytest.approx(-0.239908, abs=1e-6)

    # A product rule over all four covariates, with no use of joint normality.
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    z1, z2, z3, z4 = np.ix_(*[nodes] * 4)
    values = (27.4 * z1 + 13.7 * (z2 + z3 + z4)) * shift(-z1 + 0.5 * z2 - 0.9 * z3 + z4)
    mean = values @ weights @ weights @ weights @ weights / weights.sum() ** 4
    wc = simulation.wong_chan().effects
    assert list(wc.values()) == pytest.approx([mean, 0, 0, mean, mean], abs=1e-7)
    assert wc["NIE0"] == pytest.approx(0.196329, abs=1e-6)


LARGE = {
    "ts": simulation.tchetgen_shpitser(40_000),
    "wc": simulation.wong_chan(40_000, "B"),
    "linear": simulation.linear(40_000, 4, -0.5, 1.0),
    "by cluster": simulation.clustered(8000, 5, "cluster"),
    "by row": simulation.clustered(8000, 5, "row"),
}


@pytest.mark.parametrize("design", LARGE.values(), ids=LARGE)
def test_large_samples_have_the_stated_effects_and_scores(design):
    data = design.sample(1)
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster", "correction": "CR1"}}
    res = design.model(data).fit(**(cluster if "cluster" in data else {}))
    assert (abs(res.params - pd.Series(design.effects)) < 4 * res.bse).all()

    # A true score leaves nothing of the treatment for its conditioning variables to predict.
    covariates = Z if "z1" in data else ["x1", "x2", "x3"]
    for score, given in (("pi", covariates), ("xi", [*covariates, "m"])):
        terms = data[given].assign(constant=1, index=logit(data[score]) + 1)
        moments = terms.mul(data["d"] - data[score], axis=0)
        totals = moments.groupby(data.get("cluster", data.index)).sum()
        assert (abs(totals.mean()) < 4 * totals.sem()).all()


@pytest.mark.parametrize(
    ("name", "treatment"), [("ts", [0, 1, -0.5, 0.25, 0.1]), ("wc", [0, -1, 0, 0, -0.1])]
)
def test_paper_designs_follow_the_printed_equations(name, treatment):
    data = LARGE[name].sample(2)
    z1, z2, z3, z4 = data[Z].to_numpy().T
    np.testing.assert_allclose(logit(data["pi"]), sm.add_constant(data[Z]) @ treatment, atol=1e-9)
    mediator = sm.Logit(data["m"], sm.add_constant(data[[*Z, "d"]])).fit(disp=False)
    assert (abs(mediator.params - [0.5, -1, 0.5, -0.9, 1, -1.5]) < 4 * mediator.bse).all()
    index, d, m = 27.4 * z1 + 13.7 * (z2 + z3 + z4), data["d"], data["m"]
    noise = data["y"] - 210 - (index + m + d if name == "ts" else (1.5 * d + m - 0.5) * index)
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    expected = [
        np.exp(z1 / 2),
        z2 / (1 + np.exp(z1)) + (10 if name == "ts" else 0),
        (z1 * z3 / 25 + 0.6) ** 3,
        ((z2 * z4 if name == "ts" else z2 + z4) + 20) ** 2,
    ]
    np.testing.assert_allclose(data[["x1", "x2", "x3", "x4"]].T, expected)


@pytest.mark.parametrize(
    ("design", "covariates", "mediators", "outcome_terms"),
    [
        (simulation.tchetgen_shpitser(setting="A"), 4, 1, None),
        (simulation.tchetgen_shpitser(setting="B"), 8, 1, 5),
        (simulation.tchetgen_shpitser(setting="C"), 4, 1, 5),
        (simulation.wong_chan(setting="A"), 4, 1, None),
        (simulation.wong_chan(setting="B"), 14, 5, 11),
    ],
)
def test_settings_choose_the_bases(design, covariates, mediators, outcome_terms):
    labels = design.model(design.sample(0)).labels
    assert set(Z) <= set(labels.covariates)
    assert (len(labels.covariates), len(labels.mediators)) == (covariates, mediators)
    regressed = outcome_terms and (*(f"x{j}" for j in range(1, outcome_terms)), "m")
    assert labels.outcome_terms == regressed


def test_clusters_have_the_stated_sizes_assignment_and_correlation():
    data = simulation.clustered(2001, 10, correlation=0.4).sample(0)
    groups = data.groupby("cluster")
    assert (groups.size().min(), groups.size().max()) == (5, 15)
    assert groups["d"].mean().value_counts().to_dict() == {0: 1001, 1: 1000}
    pairs = [groups.nth(j)["x1"].to_numpy() for j in (0, 1)]
    assert np.corrcoef(pairs)[0, 1] == pytest.approx(0.4, abs=0.06)


def test_minimal_weights_have_a_hundredth_of_the_variance_in_setting_b():
    def fit(kind):
        return lambda trial: trial.model(kind).fit(cov_type="HC0")

    methods = {
        "minimal": fit(statsmed.MinimalWeightsMediation),
        "logit": fit(statsmed.PropensityMediation),
        "cbps": fit(statsmed.CBPSMediation),
    }
    methods |= {f"{name} ipw": lambda trial, name=name: trial.ipw(name) for name in methods}
    study = monte_carlo(simulation.tchetgen_shpitser(500, "B"), methods, 60, rng=0)
    variance = study.summary_frame()["variance"].unstack("method").loc[["NDE0", "NDE1"]]
    rivals = variance[["logit", "cbps", "logit ipw", "cbps ipw"]]
    assert (rivals.min(axis=1) > 100 * variance[["minimal", "minimal ipw"]].max(axis=1)).all()


def test_measures_and_their_errors_match_normal_theory():
    def shifted(trial):
        return interval(trial.data.mean() + 0.5, 0.1, 0.1)

    reps, variance = 1000, 4 / 20
    study = monte_carlo(mean_of_normals(), {"t": t_interval, "shifted": shifted}, reps, rng=0)
    frame = study.summary_frame().droplevel("effect")
    c4 = 0.98693  # the mean of s / sigma in samples of 20
    expected = {
        "bias": (0, np.sqrt(variance)),
        "variance": (variance, variance * np.sqrt(2)),
        "mse": (variance, variance * np.sqrt(2)),
        "coverage": (0.95, np.sqrt(0.95 * 0.05)),
        "mean_se": (c4 * np.sqrt(variance), np.sqrt(variance * (1 - c4**2))),
        "se_ratio": (c4, np.sqrt(1 - c4**2 + c4**2 / 2)),
    }
    for name, (value, spread) in expected.items():
        assert frame.loc["t", name] == pytest.approx(value, abs=4 * spread / np.sqrt(reps))
        assert frame.loc["t", f"{name}_mcse"] == pytest.approx(spread / np.sqrt(reps), rel=0.2)

    own = frame.loc["shifted"]
    estimates = study.replicates.query("method == 'shifted'")["estimate"]
    assert own["bias"] == pytest.approx(frame.loc["t", "bias"] + 0.5)
    assert own["variance"] == pytest.approx(estimates.var())
    assert own["mse"] == pytest.approx(own["bias"] ** 2 + estimates.var(ddof=0))
    assert own["se_ratio"] == pytest.approx(0.1 / estimates.std())
    assert own["coverage"] == estimates.between(2.9, 3.1).mean()


def test_failures_and_warnings_are_counted_for_the_method_that_had_them():
    def fragile(trial):
        if trial.data[0] > 4:
            raise statsmed.ConvergenceError("too large")
        if trial.data[0] < 2:
            for text in ("small", "small", "very small"):
                warnings.warn(text, RuntimeWarning, stacklevel=1)
        return trial["first"]

    methods = {
        "first": lambda trial: interval(trial.data[0], 1, np.inf),
        "fragile": fragile,
        "dependent": lambda trial: trial["fragile"],
        "never": lambda trial: interval(np.nan, 1, 1),
    }
    filters = list(warnings.filters)
    study = monte_carlo(mean_of_normals(), methods, 50, rng=0)
    assert warnings.filters == filters

    first = study.replicates.query("method == 'first'").set_index("rep")["estimate"]
    frame, failed = study.summary_frame().droplevel("effect"), (first > 4).mean()
    assert 0 < failed < 1
    assert frame["failed"].tolist() == [0, failed, failed, 1]
    assert frame["warned"].tolist() == [0, (first < 2).mean(), 0, 0]
    assert frame.loc["fragile", "failed_mcse"] == pytest.approx((first > 4).std(ddof=0) / 50**0.5)
    assert frame.loc["fragile", "fitted"] == (first <= 4).sum()
    assert frame.loc["fragile", "bias"] == pytest.approx(first[first <= 4].mean() - 3)
    assert np.isnan(frame.loc["never", "bias"])
    dependent = study.problems.query("method == 'dependent'")
    assert dependent["rep"].tolist() == first.index[first > 4].tolist()
    assert set(dependent["message"]) == {"too large"}
    lines = [line.split() for line in repr(study).splitlines()]
    assert ["fragile", "failure", "ConvergenceError", str((first > 4).sum())] in lines
    assert ["fragile", "warning", "RuntimeWarning", str((first < 2).sum())] in lines


def test_samples_too_small_to_balance_are_failures():
    study = monte_carlo(simulation.linear(20, 3), reps=12, rng=0)
    assert "InfeasibleBalanceError" in set(study.problems["category"])
    assert 0 < study.summary_frame()["fitted"].iloc[0] < 12


def test_a_bug_or_total_failure_stops_the_run():
    with pytest.raises(ZeroDivisionError):
        monte_carlo(SMALL, {"bug": lambda trial: 1 / 0}, 2)
    misspelt = {"typo": lambda trial: trial.model(treatment="dd").fit()}
    with pytest.raises(statsmed.EstimationError, match="all 3 samples.*'dd'"):
        monte_carlo(SMALL, misspelt, 3)


def test_the_default_is_the_designs_own_model_at_the_level_asked():
    data = SMALL.sample(0)

    def model(frame):
        return statsmed.RegressionMediation.from_formula(
            "y ~ x1", frame, treatment="d", mediators="m"
        )

    design = Design(lambda rng: data, pd.Series({"NIE1": 0.42, "ATE": 0.92}), model)
    found = monte_carlo(design, reps=2, alpha=0.2).replicates.query("rep == 1").set_index("effect")
    expected = model(data).fit().summary_frame(0.2).loc[["NIE1", "ATE"]]
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    np.testing.assert_array_equal(found[columns], expected[columns])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (statsmed.MinimalWeightsMediation, {"tolerance": 0.05, "cov_type": "HC3"}),
        (statsmed.CBPSMediation, {}),
        (statsmed.PropensityMediation, {"scores": ("pi", "xi"), "cov_type": "eif"}),
        (statsmed.PropensityMediation, {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}),
    ],
)
def test_reused_weights_give_the_ipw_fit(kind, options):
    def check(trial):
        fresh = kind.from_formula("y ~ x1 + x2 + x3", trial.data, treatment="d", mediators="m")
        reused, expected = trial.ipw("eif"), fresh.fit(estimator="ipw", **options)
        assert_same(reused, expected)
        assert str(reused.summary()) == str(expected.summary())
        return reused

    methods = {"eif": lambda trial: trial.model(kind).fit(**options), "ipw": check}
    study = monte_carlo(simulation.clustered(30, 6, "row"), methods, 2, rng=0)
    assert (study.summary_frame()["fitted"] == 2).all()


def test_a_method_depends_neither_on_the_others_nor_on_the_length_of_the_run():
    def noisy(trial):
        return interval(trial.data.mean() + trial.rng.normal(), 1, 1)

    alone = monte_carlo(mean_of_normals(), {"a": noisy}, 5, rng=0).replicates
    both = monte_carlo(mean_of_normals(), {"b": noisy, "a": noisy}, 40, rng=0).replicates
    assert both.query("method == 'a'")["estimate"].tolist()[:5] == alone["estimate"].tolist()
    assert alone["estimate"].is_unique


@pytest.mark.parametrize("backend", ["loky", "threading", "dask"])
def test_every_backend_gives_the_serial_numbers(backend):
    def run(**options):
        methods = {"own": lambda trial: trial.model().fit()}
        return monte_carlo(simulation.linear(24, 3), methods, 10, **{"rng": 5} | options)

    serial = run()
    filters = list(warnings.filters)
    if backend == "dask":
        distributed = pytest.importorskip("distributed")
        loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
        cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **loopback
        )
        with cluster, distributed.Client(cluster), joblib.parallel_config(backend):
            parallel = run(n_jobs=2)
    else:
        with joblib.parallel_config(backend):
            parallel = run(n_jobs=2)
        assert warnings.filters == filters
    assert set(serial.problems["kind"]) == {"failure", "warning"}
    pd.testing.assert_frame_equal(parallel.replicates, serial.replicates, rtol=1e-10)
    pd.testing.assert_frame_equal(parallel.problems, serial.problems)
    assert not run(rng=6).replicates.equals(serial.replicates)


def test_progress_bar(capsys):
    monte_carlo(SMALL, reps=2, rng=0, progress=True)
    assert "2/2" in capsys.readouterr().err


def run_one(method, design=SMALL):
    regression = {"first": lambda trial: trial.model(statsmed.RegressionMediation).fit()}
    return monte_carlo(design, regression | {"second": method}, 2, rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulation.wong_chan(setting="C"), "setting cannot be 'C'.*'A', 'B'"),
        (lambda: simulation.tchetgen_shpitser("B"), "n must be a whole number"),
        (lambda: simulation.linear(k=2), "k must be .* at least 3"),
        (lambda: simulation.linear(selection=np.nan), "selection must be a number"),
        (lambda: simulation.clustered(assignment="rows"), "Did you mean 'row'"),
        (lambda: simulation.clustered(correlation=1), "correlation must be"),
        (lambda: SMALL.sample(-1), "rng must be"),
        (lambda: replace(SMALL, draw=SMALL.sample(0)), "draw must be a function"),
        (lambda: replace(SMALL, model="y ~ x1"), "model must be a function"),
        (lambda: replace(SMALL, effects=[0.5]), "effects must map"),
        (lambda: replace(SMALL, effects={"ATE": np.nan}), "effects must map"),
        (lambda: monte_carlo(simulation.linear), "design must be a Design"),
        (lambda: monte_carlo(SMALL, 100), "methods must be a dict"),
        (lambda: monte_carlo(SMALL, {}), "methods must be a dict"),
        (lambda: monte_carlo(SMALL, reps=1), "reps must be"),
        (lambda: monte_carlo(SMALL, alpha=95), "alpha must be"),
        (lambda: monte_carlo(SMALL, n_job=2), "Did you mean 'n_jobs'"),
        (lambda: run_one(default_fit, replace(SMALL, effects={"NDE": 1})), "name 'NDE'.*Did you"),
        (
            lambda: run_one(default_fit, replace(SMALL, model=len)),
            "model returned an object of type int",
        ),
        (lambda: run_one(lambda trial: trial.model()), "Return the result of one fit"),
        (lambda: run_one(lambda trial: trial.model().compare("logit")), "returned a Comparison"),
        (lambda: run_one(lambda trial: trial.model("cbps")), "kind must be a model class"),
        (lambda: run_one(lambda trial: trial["frist"]), "Did you mean 'first'"),
        (lambda: run_one(lambda trial: trial.ipw("first")), "no weights to reuse"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(statsmed.OptionError, match=message):
        call()


@pytest.mark.filterwarnings("ignore:.*skewed or rare", "ignore:.*Fewer than 3 degrees")
def test_the_paper_script_writes_what_the_manual_reads(tmp_path):
    small = f"--reps 2 --tuning-reps 2 --grid-size 3 --folder {tmp_path}"
    runpy.run_path(str(STUDIES / "paper.py"))["main"](small.split(maxsplit=7))
    for part in "simulations", "tuning", "framing":
        written, published = (
            pd.read_csv(folder / f"paper-{part}.csv") for folder in (tmp_path, STUDIES / "results")
        )
        fixed = "." if part == "framing" else "design|^n$|method|effect|_paper"
        pd.testing.assert_frame_equal(
            written.filter(regex=fixed), published.filter(regex=fixed), rtol=1e-3
        )
    reproduced = written[written["method"].str.match("minimal|logit")]
    assert len(reproduced) == 20
    np.testing.assert_allclose(reproduced["estimate"], reproduced["estimate_paper"], atol=5e-4)


def test_the_simulation_script_writes_what_the_manual_reads(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)
    script = runpy.run_path(str(STUDIES / "simulations.py"))
    slow = "learners", "recommended", "fresh", "combined"
    parts = [part for part in script["PARTS"] if part not in slow]
    script["main"]([*parts, "--reps", "2", "--folder", str(tmp_path)])
    for part in script["PARTS"]:
        published = pd.read_csv(STUDIES / "results" / f"{part}.csv")
        planned = [
            (s.title, method, s.reps) for s in script["PARTS"][part]() for method in s.methods
        ]
        assert planned == [
            *published[["design", "method", "samples"]].drop_duplicates().itertuples(False, None)
        ]
        if part in parts:
            written = pd.read_csv(tmp_path / f"{part}.csv")
            pd.testing.assert_frame_equal(written.iloc[:, :4], published.iloc[:, :4])
