"""From results to tables, figures and reprs, for every estimand."""

import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from samples import build, draw
from statsmodels.stats.contrast import ContrastResults

import statsmed
from statsmed import OptionError, table

pytestmark = pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
DATA = draw(500).assign(y=lambda d: (d.y > 0.5) * 1, high=lambda d: (d.m > 0) * 1)
QUESTIONS = {
    "natural": {"target": "treated"},
    "arms": {"treatment": "group", "control": "a"},
    "unidentified": {"data": DATA.assign(m=DATA.high * DATA.d)},
    "paths": {"estimand": "paths", "mediators": {"<b>": "w", "m": "m"}},
    "interventional": {"estimand": "interventional", "mediators": ["w", "m"]},
    "controlled": {"estimand": "controlled", "mediators": "high"},
    "surrogate": {"estimand": "surrogate", "data": DATA[:250], "outcome_data": DATA[250:]},
}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", statsmed.StatsmedWarning)
    FITS = {name: build(**{"data": DATA} | call).fit() for name, call in QUESTIONS.items()}
FIT, NUMBERS = build(DATA).fit(), ["estimate", "ci_lower", "ci_upper"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def texts(figure):
    return [" ".join(text.get_text().split()) for text in figure.axes[0].texts]


def stated(frame, name):
    numbers = "{:.2f} ({:.2f}, {:.2f})".format(*frame.loc[name, NUMBERS])
    return numbers.replace("-0.00", "0.00").replace("-", "−")


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_table_holds_the_results_own_numbers(question):
    fit, split = FITS[question], question not in ("controlled", "surrogate")
    for result in fit, fit.bootstrap(100, rng=0), statsmed.pool([fit, fit]):
        options = {"scale": "odds_ratio", "alpha": 0.1, "proportion": question != "surrogate"}
        for average in {False, split}:
            found = table(result, average=average, **options).summary_frame()[NUMBERS]
            frame = result.average_effects if average else result.summary_frame
            expected = frame(0.1, scale="odds_ratio")[NUMBERS]
            assert_allclose(found[: len(expected)], expected)
            if options["proportion"]:
                shares = result.proportion_mediated(0.1, average=average)[NUMBERS]
                assert_allclose(found[len(expected) :], shares)
        assert "<b>" not in table(result).as_html()


def test_columns_rows_and_notes():
    given = {"All": FIT, "By": FIT.model.fit_by("group"), "Boot": FIT.bootstrap(100, rng=0)}
    labels = {"NIE": "Indirect", "group": "Site", "a": "North", "y": "relapse"}
    rows = ["NIE", "ATE", "NIE/ATE"]
    made = table(given, effects=rows, labels=labels, scale="ratio", digits=1, notes="Mine.")
    lines = made.as_markdown().splitlines()
    assert lines[0] == "|  | All | By: Site = North | By: Site = b | By: Site = c | Boot |"
    firsts = [line.split(" | ")[0] for line in lines[2:6]]
    assert firsts == ["| Indirect", "| ATE", "| Proportion mediated", "| N"]
    sizes = " | ".join(map(str, DATA.group.value_counts().sort_index()))
    assert lines[5] == f"| N | 500 | {sizes} | 500 |"
    assert f"| {FIT.proportion_mediated(average=True).estimate.NIE:.2f} (" in lines[4]
    assert "Risk ratio for relapse. In parentheses: 95% confidence intervals." in lines
    assert "Boot: Bootstrap of 100 replicates" in made.as_text() and lines[-1] == "Mine."
    mixed = table([FITS["natural"], FITS["arms"]]).as_text()
    assert "(1): Population: the treated." in mixed and "(2): Each arm against arm a." in mixed


def test_a_table_of_a_comparison_names_its_failures():
    made = table(FITS["interventional"].model.compare(["minimal", "logit"], ["eif"]))
    assert set(made.summary_frame().column) == {"minimal (eif)"}
    assert "logit (eif) failed." in made.as_text()


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({}, {}, "empty"),
        (FIT.model, {}, "Fit a model first"),
        ({1: FIT, "1": FIT}, {}, "same title"),
        (FIT, {"effects": ["NIE1/TE"]}, "Did you mean 'NIE1/ATE'"),
        (FIT, {"effects": []}, "empty"),
        (FIT, {"scale": "odds"}, "odds_ratio"),
        (FIT, {"digit": 2}, "Did you mean 'digits'"),
        (FITS["surrogate"], {"proportion": True}, "needs an indirect effect"),
    ],
)
def test_bad_tables_are_refused(given, options, message):
    with pytest.raises(statsmed.StatsmedError, match=message):
        table(given, **options)


@pytest.mark.parametrize(("split", "direct"), [(1, "NDE0"), (0, "NDE1"), ("average", "NDE")])
def test_a_diagram_shows_parts_that_make_up_the_total(split, direct):
    fit, own = FITS["interventional"], "" if split == "average" else split
    frame = fit.average_effects() if split == "average" else fit.effects()
    names = [direct, *(f"IIE{own}[{block}]" for block in ("w", "m", "remainder"))]
    assert frame.estimate[names].sum() == pytest.approx(fit.params.ATE)
    drawn = texts(fit.plot_diagram(split=split, digits=2))
    assert {f"{name}: {stated(frame, name)}" for name in [*names, "ATE"]} <= set(drawn)


def test_a_diagram_takes_an_arm_a_scale_and_labels():
    fit, labels = FITS["arms"], {"m": "Mood", "NIE1": "Indirect"}
    drawn = texts(fit.plot_diagram(arm="c", scale="ratio", labels=labels, digits=2))
    assert {"Mood", f"Indirect: {stated(fit.effects('ratio'), 'NIE1[T.c]')}"} <= set(drawn)
    assert "Risk ratio for y, with 95% intervals. Arm c against arm a." in drawn
    assert "NIE0: not identified" in texts(FITS["unidentified"].plot_diagram(split=0))
    for options, message in [({}, "from: b, c"), ({"arm": "a"}, "arm"), ({"split": 2}, "split")]:
        with pytest.raises(OptionError, match=message):
            fit.plot_diagram(**options)
    for fit in FITS["controlled"], FITS["surrogate"]:
        frame, drawn = fit.summary_frame(), texts(fit.plot_diagram(digits=2))
        shown = [f"{name}: {stated(frame, name)}" for name in frame.index if name[:2] != "PE"]
        assert all(own in " ".join(drawn) for own in shown)


def test_labels_and_max_terms_reach_the_plots():
    labels, comparison = {"ATE": "Total", "y": "relapse", "m": "Mood"}, FIT.model.compare("logit")
    for result in FIT, FIT.bootstrap(100, rng=0), comparison, FIT.model.fit_by("group"):
        (ax,) = result.plot_effects(scale="risk_ratio", labels=labels).axes
        assert ax.get_yticklabels()[0].get_text() == "Total" and ax.get_xscale() == "log"
        assert ax.get_xlabel() == "Risk ratio for relapse, with 95% interval"
    for result in FIT, comparison:
        ax = result.plot_balance(max_terms=1, labels=dict.fromkeys(["m", "x1", "x2"], "Z")).axes[0]
        assert [label.get_text() for label in ax.get_yticklabels()] == ["Z"]


@pytest.mark.parametrize(
    ("quantity", "value"),
    [("bound", "robustness_value"), ("confidence_limit", "robustness_value_ci")],
)
def test_the_contour_of_zero_passes_through_the_robustness_value(quantity, value):
    bounds = FIT.sensitivity(benchmark="2 x x1")
    figure = bounds.plot_contours(quantity=quantity, alpha=0.1, labels={"x1": "Age"})
    (ax,) = figure.axes
    across, up = ax.collections[-1].get_paths()[0].vertices.T
    expected = bounds.summary_frame(0.1)[value].NIE1
    assert across[np.abs(across - up).argmin()] == pytest.approx(expected, abs=0.003)
    assert "as 2 x Age" in ax.get_legend().get_texts()[-1].get_text()
    assert "not significant" not in " ".join(texts(figure))
    weak = FITS["arms"].sensitivity().plot_contours("NIE1[T.b]", quantity=quantity)
    assert "not significant to begin with" in texts(weak)[-1]


def test_a_comparison_shows_identical_methods_once():
    comparison = FIT.model.compare()
    summary = comparison.summary()
    shown = [row[0] for row in summary.tables[1].data[1:]]
    assert shown == [
        *("minimal (eif)", "cbps (eif)", "cbps (ipw)", "logit (eif)", "logit (ipw)", "regression")
    ]
    assert "minimal (eif) = minimal (ipw)" in str(summary)
    assert len(str(summary).splitlines()) <= 60 and len(comparison.summary_frame()) == 45
    relaxed = FIT.model.compare("minimal", options={"minimal": {"tolerance": 0.01}})
    assert len(relaxed.summary().tables[1].rows) == 2


def test_failures_are_printed_whole():
    comparison = FITS["interventional"].model.compare(["logit", "minimal"], ["eif"])
    assert comparison.failures["logit", "eif"] in " ".join(repr(comparison.diagnostics()).split())


def test_everything_has_a_short_repr_and_results_show_their_summary():
    groups, bounds = FIT.model.fit_by("group"), FIT.sensitivity()
    results = [FIT, groups, bounds, FIT.bootstrap(100, rng=0), FIT.model.compare("minimal")]
    results += [statsmed.pool([each, each]) for each in results[:3]]
    for each in FIT.model, FIT.model.without_data(), *results:
        assert repr(each).startswith(f"<{type(each).__name__}: d -> m -> y;")
        assert "500 rows" in repr(each) and len(repr(each)) < 160
    assert all(each._repr_html_() == each.summary().as_html() for each in results)


def test_contrasts_carry_their_names():
    test = FIT.t_test("NIE1 = NIE0, 2 * ATE = 0.5")
    assert isinstance(test, ContrastResults)
    assert list(test.summary_frame().index) == ["NIE1 - NIE0", "2 * ATE = 0.5"]
    assert "NIE1 - NIE0" in repr(test) and "c0" not in str(test)
    assert "NIE1[&lt;b&gt;]" in FITS["paths"].t_test(np.eye(9)[7]).summary().as_html()
