"""res.report(): what it says is what was fitted, for every kind of question."""

import base64
import html
import pickle
import re
import sys
import warnings
from html.parser import HTMLParser
from pathlib import Path

import docx
import numpy as np
import pytest
from matplotlib import pyplot
from samples import MODELS, assert_same, build, draw

import statsmed
from statsmed.report.bibliography import WORKS

pytestmark = pytest.mark.filterwarnings("ignore::statsmed.StatsmedWarning")
MINIMAL, CBPS, LOGIT, REGRESSION = MODELS
DATA = draw(500).assign(high=lambda own: (own.m > 0) * 1, dose=lambda own: own.d + own.w)
DATA = DATA.assign(
    time=np.exp(-0.3 * DATA.y) * DATA.w, event=DATA.index % 4 > 0, site=DATA.index % 2
)
GAPS = DATA.assign(x1=DATA.x1.mask(DATA.index < 9), y=DATA.y.mask(DATA.index > 479))
IMPUTED = [DATA.assign(x1=DATA.x1.mask(DATA.index < 40, own)) for own in (-1, 0, 1)]
ARMS = {"treatment": "group", "control": "a"}


def fitted(data=DATA, **call):
    return lambda: build(data, **call).fit()


def stripped():
    (fit := build(DATA).fit()).remove_data()
    return fit


#: Each case, with phrases that its report has, and after a bar those that it must not have
CASES = {
    "paths": (
        fitted(estimand="paths", mediators=["w", "m"]),
        "w and m, in that causal order; Zhou",
    ),
    "interventional": (
        fitted(estimand="interventional", mediators=["w", "m"]),
        "The remainder was",
    ),
    "controlled": (
        fitted(estimand="controlled", mediators="high", intermediates="w"),
        "controlled direct effect with high at 1 was; We allowed for w | the indirect effect",
    ),
    "four-way": (fitted(estimand="four-way", mediator_at=0), "The mediated interaction was"),
    "surrogate": (
        fitted(DATA[:250], estimand="surrogate", outcome_data=DATA[250:]),
        "the outcome sample: 250; surrogates that miss | direct effect was",
    ),
    "arms": (
        fitted(formula="Surv(time, event) ~ x1", horizon=1, **ARMS),
        "For c against a; risk ratio of; give the unit of time; censored before; Robustness value",
    ),
    "doses": (
        fitted(treatment="dose", doses=[1.2, 1.6, 2]),
        "everyone at 1.6, 2; by dose | Robustness",
    ),
    "shift": (fitted(treatment="dose", shift=0.1), "after the shift"),
    "moderator": (
        fitted(moderator="x1", moderator_at=[0, 1]),
        "With x1 at 1; each unit of x1 changed",
    ),
    "missing": (
        fitted(GAPS, missing="weight", sample_weights="w", target="treated"),
        "9 with missing values; missing at random; Sampling weights; the treated",
    ),
    "panel": (
        fitted(formula="y ~ x1 | school"),
        "Fixed effects were included for school; 40 clusters",
    ),
    "unidentified": (
        fitted(DATA.assign(m=DATA.high * DATA.d)),
        "could not be identified; Warning.",
    ),
    "product": (
        lambda: build(DATA, REGRESSION).fit(interaction=False),
        "product of coefficients; No weights; d = 1 | Kawato; effective sample size",
    ),
    "cbps": (
        lambda: build(DATA, CBPS).fit(estimator="ipw", cov_type="HC0"),
        "Ratkovic; no outcome regression; normal quantiles | Kawato; Satterthwaite",
    ),
    "groups": (
        lambda: build(DATA).fit_by("site"),
        "For site = 1; same in all groups; fit_by(by='site')",
    ),
    "pooled": (
        lambda: statsmed.pool(build(own).fit() for own in IMPUTED),
        "3 imputations; first imputation; for data in imputations",
    ),
    "pooled groups": (
        lambda: statsmed.pool(build(own).fit_by("site") for own in IMPUTED),
        "3 imputations; For site = 0",
    ),
    "loaded": (
        lambda: pickle.loads(pickle.dumps(build(DATA).fit())),
        "Baseline traits; Robustness",
    ),
    "without data": (stripped, "does not hold the rows; E-value | Robustness"),
    "unseeded": (lambda: build(DATA).fit(outcome_learner="auto"), "no seed was set; cross-fitted"),
}


def text_of(path):
    return html.unescape(re.sub("<[^>]*>", "", path.read_text("utf-8").replace("<t", " <t")))


@pytest.mark.parametrize("case", CASES)
def test_it_says_what_was_fitted(case, tmp_path):
    result, (present, _, absent) = CASES[case][0](), CASES[case][1].partition(" | ")
    text = text_of(path := result.report(tmp_path / "a.html"))
    assert not [own for own in present.split("; ") if own not in text]
    assert not [own for own in absent.split("; ") if own and own in text]
    assert not re.search(r"\bnan\b|\bNone\b(?! of)|\binf\b|\N{INFINITY}", text)
    assert "<img" in path.read_text("utf-8") and not pyplot.get_fignums()
    body, references = text.split("References")
    assert all((short in body) == (full in references) for short, full in WORKS.items())


def test_the_numbers_in_the_text_are_the_fits(tmp_path):
    fit, labels = (
        build(DATA, formula="y ~ x1 + group").fit(),
        {"m": "Mood", "x1": "Age", "1": "Drug"},
    )
    text = text_of(
        fit.report(tmp_path / "a.html", labels=labels, digits=2, alpha=0.1, benchmark="x1")
    )
    for name, word in (
        ("ATE", "total"),
        ("NDE0", "direct"),
        ("NIE1", "indirect"),
        ("NIE0", "indirect"),
    ):
        estimate, lower, upper = fit.summary_frame(0.1).loc[
            name, ["estimate", "ci_lower", "ci_upper"]
        ]
        assert f"{word} effect was {estimate:.2f} (90% CI {lower:.2f} to {upper:.2f})" in text
    control, treated = (DATA[DATA.d == arm] for arm in (0, 1))
    assert f"Drug: {len(treated)}" in text and "through Mood" in text
    assert f"Age {control.x1.mean():.2f} ({control.x1.std():.2f})" in text.replace("−", "-")
    assert (
        f"group: b {(control.group == 'b').mean():.1%} {(treated.group == 'b').mean():.1%}" in text
    )
    strength = fit.sensitivity().summary_frame().loc["NIE1", "robustness_value"]
    assert f"a strength of {strength:.1%}" in text and "as strong as Age" in text
    assert f"statsmed {statsmed.__version__}" in text and "gave no warnings" in text


def test_it_claims_no_effect_that_the_fit_does_not_show(tmp_path):
    text = text_of(build(DATA.assign(d=DATA.site)).fit().report(tmp_path / "a.html"))
    assert "includes zero even without" in text and "we give no proportion" in text
    assert "of the total difference" not in text


def test_chosen_effects_are_worded_and_drawn_as_chosen(tmp_path, monkeypatch):
    drawn, fit = [], build(DATA).fit()
    monkeypatch.setattr(pyplot, "close", drawn.append)
    text = text_of(fit.report(tmp_path / "a.html", effects=["NDE1", "NIE1"], digits=2))
    assert "would be with it" in text and "everyone with the treatment" in text
    shown = " ".join(own.get_text() for own in drawn[0].axes[0].texts)
    assert f"Direct: {fit.params['NDE1']:.2f}" in shown and "Total" not in shown
    monkeypatch.undo()
    pyplot.close("all")


def test_a_mean_time_is_not_called_by_its_event_or_given_false_comfort(tmp_path):
    fit = build(DATA, formula="Surv(time, event) ~ x1", horizon=1, measure="rmst").fit()
    assert "* Really" in str(fit.sensitivity(benchmark="x1").summary())
    text = text_of(fit.report(tmp_path / "a.html", labels={"event": "death"}, benchmark="x1"))
    assert "of d on time free of death" in text and "could not bring" not in text


def test_a_limit_near_zero_shows_its_side(tmp_path):
    fit = build(DATA).fit()
    text = text_of(fit.report(tmp_path / "a.html", alpha=1.1 * fit.pvalues["NDE0"], digits=1))
    assert re.search(r"direct effect was 0.4 \(\S+ CI 0.00[1-9] to", text)


def test_every_warning_is_there_in_words(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = build(GAPS.assign(m=GAPS.m + 3.2 * GAPS.d, x2=GAPS.x2.mask(GAPS.index % 3 == 0)))
        fit = fit.fit(cov_type="cluster", cov_kwds={"groups": "group"}, tolerance="auto")
    text = (
        text_of(fit.report(tmp_path / "a.html")).split("Warnings and notes")[1].split("Software")[0]
    )
    assert text.count("Warning.") >= len(caught) > 2 and "only 3 clusters" in text
    assert not re.search("Y[01]M[01]|N[DI]E[01]|TASMD", text)


@pytest.mark.parametrize(
    "make",
    [
        lambda: build(DATA, LOGIT, target="treated").fit(trim=0.1).get_robustcov_results("HC3"),
        lambda: build(DATA, treatment="dose", doses=np.array([1.5, 2])).fit(tolerance={"x1": 0.1}),
        lambda: statsmed.mediate(
            "y ~ x1", DATA, treatment="d", mediators="m", cluster="school", rng=3
        ),
        lambda: statsmed.mediate("y ~ x1", DATA, treatment="d", mediators="m").fit_by("site")[1],
        lambda: build(DATA).compare(["logit_trimmed"])["logit_trimmed", "ipw"],
        lambda: MINIMAL(DATA.y, DATA[["x1"]], treatment=DATA.d, mediators=DATA.m).fit(),
    ],
)
def test_the_recorded_call_reproduces_the_fit(make):
    fit, arrays = (
        make(),
        {"endog": DATA.y, "exog": DATA[["x1"]], "treatment": DATA.d, "mediators": DATA.m},
    )
    assert_same(
        eval(fit._record.fit.call, {"statsmed": statsmed, "data": DATA, **arrays}), fit, 1e-12
    )


def test_users_text_stays_text_and_the_page_needs_no_other_file(tmp_path):
    nasty = '"><script src="x">alert(1)</script> $a_b$ & \x07'
    fit, tags = build(DATA).fit(), []
    labels = dict.fromkeys(["y", "d", "m", "x1", "1", "NIE1"], nasty)
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(fit.report(tmp_path / "a.html", labels=labels, title=nasty).read_text("utf-8"))
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    sources = [own["src"].removeprefix("data:image/png;base64,") for _, own in tags if "src" in own]
    assert len(sources) == 2 and all(base64.b64decode(own)[1:4] == b"PNG" for own in sources)

    document = docx.Document(fit.report(str(tmp_path / "a.DOCX"), labels=labels))
    assert nasty[:-1] in document.paragraphs[0].text and len(document.inline_shapes) == 2
    effects = [[cell.text for cell in row.cells] for row in document.tables[2].rows]
    assert [row[0].strip() for row in effects] == ["", "Total", "Direct", nasty[:-2], "N"]
    runs = [run for own in document.paragraphs for run in own.runs]
    assert {run.text[:8] for run in runs if run.font.highlight_color} == {"[Author:"}


def test_a_failure_leaves_an_earlier_file_whole(tmp_path, monkeypatch):
    (path := tmp_path / "a.docx").write_bytes(b"earlier")
    fit = build(DATA).fit()
    for options in {"benchmark": "x9"}, {"effects": "NIE2"}, {"scale": "log"}:
        with pytest.raises(statsmed.OptionError):
            fit.report(path, **options)
    with pytest.raises(statsmed.OptionError, match=".docx or .html"):
        fit.report(tmp_path / "a.pdf")

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(OSError, match="No space"):
        fit.report(path)
    monkeypatch.setitem(sys.modules, "docx.document", None)
    with pytest.raises(ImportError, match=r"statsmed\[report\]"):
        fit.report(path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("version", [1, 2])
def test_a_result_of_an_earlier_release_has_a_report(version, tmp_path):
    saved = statsmed.load(
        Path(__file__).parents[1] / "fixtures" / f"version{version}" / "minimal.pickle"
    )
    text = text_of(saved.report(tmp_path / "a.html"))
    assert "does not record its call" in text and "before 0.3.0" in text


def test_traits_count_the_gaps_that_a_term_fills(tmp_path):
    data = DATA.assign(group=DATA.group.mask(DATA.index % 5 == 0))
    text = text_of(build(data, formula="y ~ group.fillna('?')").fit().report(tmp_path / "a.html"))
    arms = [data.group[data.d == arm] for arm in (0, 1)]
    for level, shares in [
        ("c", [(own.dropna() == "c").mean() for own in arms]),
        ("missing", [own.isna().mean() for own in arms]),
    ]:
        assert f"group: {level} {shares[0]:.1%} {shares[1]:.1%}" in text
