"""Words, choices of effects and arms, and further columns, in tables and plots."""

import io

import docx
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from samples import build, draw

import statsmed
from statsmed import OptionError, table

DATA = draw(900).assign(
    time=np.random.default_rng(1).exponential(size=900), event=np.arange(900) % 5 > 0
)
ARMS, USUAL = {"treatment": "group", "control": "a"}, ["ATE", "NDE0", "NIE1"]
FIT, THREE = build(DATA).fit(), build(DATA, **ARMS).fit()
RISK = build(DATA, formula="I(y > 0.5) ~ x1 + x2").fit()
TIMED = build(DATA, formula="Surv(time, event) ~ x1", horizon=1, **ARMS).fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def cells(made):
    return [[str(cell) for cell in row] for row in (*made._grid.head, *made._grid.rows)]


def names(made):
    return [row[0] for row in cells(made)[1:]]


def ticks(figure):
    return [own.get_text() for own in figure.axes[0].get_yticklabels()]


def test_words_tell_splits_apart_only_where_both_are_shown():
    made = table(FIT, effects=USUAL, words=True)
    assert names(made) == ["Total", "Direct", "Indirect"] and "(NIE1)" in made.as_text()
    assert names(table(FIT, words=True))[1:3] == [
        "Direct (under control)",
        "Direct (under treatment)",
    ]
    assert names(table(FIT, average=True, words=True, labels={"ATE": "All"})) == [
        "All",
        "Direct",
        "Indirect",
    ]
    assert ticks(FIT.plot_effects(effects=USUAL, words=True)) == ["Total", "Direct", "Indirect"]


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ({"estimand": "paths", "mediators": ["w", "m"]}, "Through Mood (under control)"),
        ({"estimand": "interventional", "mediators": ["w", "m"]}, "Remainder (under treatment)"),
        ({"estimand": "controlled", "mediator_at": [0, 0.5]}, "Controlled direct, Mood at 0.5"),
        ({"estimand": "four-way", "mediator_at": 0}, "Mediated interaction"),
        ({"moderator": "x1", "moderator_at": [0, 0.5], **ARMS}, "Total, x1 = 0.5: c"),
    ],
)
def test_every_effect_has_its_own_words(call, expected):
    fit = build(DATA, **call).fit()
    found = names(table(fit, words=True, labels={"m": "Mood"}))
    assert expected in found and len(set(found)) == len(fit.params)
    assert not set(found) & set(fit.params.index)


def test_arms_as_columns_hold_each_arms_numbers():
    made = table(THREE, effects=USUAL, arms="columns", labels={"a": "Placebo"}, proportion=True)
    assert cells(made)[0] == ["", "b vs Placebo", "c vs Placebo"]
    assert names(made) == [*USUAL, "Proportion mediated"]
    found = made.summary_frame().set_index(["column", "effect"])["estimate"]
    assert found["c vs Placebo", "NDE0"] == THREE.params["NDE0[T.c]"]


def test_no_arm_is_lost_or_refused_beside_others():
    with pytest.raises(OptionError, match="same title"):
        table(THREE, arms="columns", labels={"b": "Drug", "c": "Drug"})
    assert names(table([FIT, THREE], effects="ATE", arm="c")) == ["ATE", "ATE[T.c]"]
    with pytest.raises(statsmed.NotApplicableError, match="of one split"):
        table(FIT, average=True, bounds=True)


def test_an_arm_can_be_chosen_everywhere():
    wanted = [f"{name}[T.c]" for name in USUAL]
    assert names(table(THREE, effects=USUAL, arm="c")) == wanted
    assert ticks(THREE.plot_effects(effects=USUAL, arm="c")) == wanted
    titles = [ax.get_title().split()[0] for ax in THREE.plot_balance(effects="NDE0", arm="c").axes]
    assert titles == ["Y0M0", "Y1M0[T.c]"]
    assert [own.split()[0] for own in ticks(THREE.plot_weights(effects="NDE0", arm="c"))] == titles
    bounds = THREE.sensitivity()
    assert "NIE1[T.c]" in bounds.plot_contours(arm="c").axes[0].get_title()
    for attempt in bounds.plot_contours, lambda: table(THREE, arm="a"):
        with pytest.raises(OptionError, match="arm"):
            attempt()


def test_scales_side_by_side_with_tests_e_values_and_bounds():
    strengths = {"cf_y": 0.1, "cf_d": 0.05}
    made = table(RISK, scale=["difference", "ratio"], pvalues=True, e_values=True, bounds=strengths)
    assert cells(made)[0][1:] == [
        "Risk difference",
        "p",
        "Bounds",
        "Risk ratio",
        "p",
        "Bounds",
        "E-value",
    ]
    found = made.summary_frame().set_index(["column", "effect"]).sort_index()
    for title, scale in ("Risk difference", "difference"), ("Risk ratio", "ratio"):
        own, bounds = found.loc[title], RISK.sensitivity(**strengths).summary_frame(scale=scale)
        assert_allclose(own[["estimate", "pvalue"]], RISK.effects(scale)[["estimate", "pvalue"]])
        assert_allclose(own[["lower", "upper"]][1:], bounds[["lower", "upper"]])
    e_value, limit = RISK.e_values().loc["NIE1"]
    assert cells(made)[-1][-3:] == [
        cells(made)[-1][-3],
        cells(made)[-1][-2],
        f"{e_value:.2f} ({limit:.2f})",
    ]
    assert cells(made)[1][3] == "" and "cf_y = 0.1" in made.as_text()
    assert "Approximate" in table(FIT, e_values=True).as_text().replace("\n", " ")


def test_an_endless_proportion_is_not_printed():
    assert not THREE.proportion_mediated().loc["NIE1[T.c]", "bounded"]
    made = table(THREE, effects="NIE1/ATE", arm="c")
    assert cells(made)[1][1] == "not determined" and "inf" not in made.as_text().replace("inte", "")


def test_unidentified_effects_can_be_left_out():
    with pytest.warns(statsmed.OverlapWarning):
        fit = build(DATA.assign(m=(DATA.m > 0) * DATA.d)).fit()
    known = list(fit.params.dropna().index)
    assert len(known) == 3 and names(table(fit, unidentified=False)) == known
    assert ticks(fit.plot_effects(unidentified=False)) == known


def test_a_curve_of_three_arms_has_four_panels():
    labels = {"time_unit": "years"}
    means, *panels = TIMED.plot_curve([0.5, 1], words=True, labels=labels).axes
    assert [ax.get_title() for ax in panels] == ["Total", "Direct", "Indirect"]
    assert means.get_xlabel() == "Time (years)" and len(means.lines) == 3
    assert panels[2].lines[1].get_ydata()[-1] == pytest.approx(TIMED.params["NIE1[T.c]"])
    (means, panel) = TIMED.plot_curve(
        [1], effects="ATE", arm="b", xlabel="Age", ylabel="Deaths"
    ).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Age", "Difference in deaths")
    assert len(TIMED.plot_curve([1], pyplot.subplots(1, 11)[1]).axes[-1].collections) == 2
    assert "at 1 years" in table(TIMED, labels=labels).as_text()


def test_the_links_stand_on_the_diagrams_arrows():
    drawn = [own.get_text() for own in FIT.plot_diagram(links=True).axes[0].texts]
    for letter, row in zip("ab", FIT.links().iloc[[0, 2]].itertuples(), strict=True):
        assert f"{letter}: {row.estimate:.2f} ({row.ci_lower:.2f}, {row.ci_upper:.2f})" in drawn
    with pytest.raises(statsmed.NotApplicableError, match="fit itself"):
        FIT.bootstrap(100, rng=0).plot_diagram(links=True)


def test_tables_and_summaries_export_to_word():
    made = table({"<A & B>": FIT}, labels={"ATE": "=1+1\x00\uffff"}, digits=2, caption="Effects")
    made.to_docx(stream := io.BytesIO())
    document = docx.Document(stream)
    (grid,) = ([[cell.text for cell in row.cells] for row in own.rows] for own in document.tables)
    assert grid[0] == ["", "<A & B>"] and grid[1] == ["=1+1  ", cells(made)[1][1]]
    assert grid[-1] == ["N", "900"] and document.paragraphs[0].text == "Effects"
    FIT.summary().to_docx(stream := io.BytesIO())
    assert len(docx.Document(stream).tables) == len(FIT.summary().tables)
