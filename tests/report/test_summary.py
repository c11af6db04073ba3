import csv
import html
import io
import re
import shutil
import subprocess
import unicodedata
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import EFFECTS, MODELS, build, draw
from statsmodels.iolib.summary2 import summary_col

import statsmed
from statsmed.report import escaping
from statsmed.report.tables import Table, fixed, number, pvalue

KINDS = ["results", "comparison", "bootstrap", "sensitivity", "pooled", "groups"]
UNITS = [1, -1e-12, 1e15]
OUTCOME = "=SUM(A1) <script>&amp; $x_1$ 50% #{a}"
COVARIATES = ['@a\\input{b} ~^|"q" a--b\nline', "-β größe 收入" * 6, "W" * 30 + "_long" * 14]
LEVELS = ["+[1]", "*</td>"]


def analyses(unit):
    def model(seed):
        data = draw(seed=seed)
        return statsmed.MinimalWeightsMediation(
            (data["y"] * unit).rename(OUTCOME),
            data[["x1", "x2", "w"]].set_axis(COVARIATES, axis=1),
            treatment=data["d"],
            mediators=data[["m"]],
        )

    result = model(0).fit()
    return {
        "results": result,
        "comparison": result.model.compare(["minimal", "logit_trimmed", "regression"], ["eif"]),
        "bootstrap": result.bootstrap(200, rng=0),
        "sensitivity": result.sensitivity(benchmark=COVARIATES[:2]),
        "pooled": statsmed.pool([result, model(1).fit()]),
        "groups": result.model.fit_by(pd.Series(LEVELS * 150, name="=by")),
    }


@pytest.fixture(scope="module")
def hostile():
    return {unit: analyses(unit) for unit in UNITS}


@pytest.fixture(scope="module")
def summaries(hostile):
    return {(kind, unit): hostile[unit][kind].summary() for kind in KINDS for unit in UNITS}


def width(line):
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in line)


def numbers_in(text):
    return np.array(re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?", text), dtype=float)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_format_keeps_the_significant_digits(hostile, summaries, kind, unit):
    summary, frame = summaries[kind, unit], hostile[unit][kind].summary_frame()
    values = frame.filter(["estimate", "std_err", "ci_lower", "ci_upper"]).to_numpy().ravel()
    latex = re.sub(r"\{\\times\}10\^\{(-?\d+)\}", r"e\1", summary.as_latex())
    texts = {summary.as_text(): 5e-4, summary.as_html(): 5e-4, latex: 5e-4, summary.as_csv(): 0}
    if kind == "comparison":
        # To fit on a screen, it has no standard errors, and shares one number of decimals.
        values = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy().ravel()
        texts = {text: tolerance * (10 if unit == 1 else 1) for text, tolerance in texts.items()}
    for text, tolerance in texts.items():
        assert np.abs(numbers_in(text) / values[:, None] - 1).min(axis=1).max() <= tolerance
    assert max(map(width, summary.as_text().splitlines())) == 80


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text(summaries, kind):
    summary = summaries[kind, 1]
    names = [OUTCOME, *(name.replace("\n", " ") for name in COVARIATES)]
    page = ElementTree.fromstring(summary.as_html())
    tags = {"div", "p", "b", "table", "caption", "tr", "th", "td", "span"}
    assert {element.tag for element in page.iter()} <= tags
    assert all(text.count("$") < 2 for text in page.itertext())
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    for name in names:
        assert name in "".join(page.itertext())
        assert any(name in cell for cell in cells)
        assert name.replace(" ", "") in re.sub(r"\s", "", summary.as_text())
    assert "'" + OUTCOME in cells
    for cell in cells:
        assert not cell.lstrip().startswith(tuple("=+-@")) or float(cell) < 0


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_latex_compiles_without_packages_and_fits_the_page(summaries, tmp_path):
    characters = " ".join(map(chr, [*range(0x500), *range(0x2000, 0x2070), 0x20AC, 0x1F600]))
    parts = [summary.as_latex() for summary in summaries.values()]
    parts += [r"\raggedright", escaping.for_latex(characters)]
    body = "\n\\newpage\n".join(parts)
    source = f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "all.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="latin-1")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Overfull" not in run.stdout


def test_latex_escapes():
    assert escaping.for_latex(r"$a_1$ & 5% \b") == r"\$a\_1\$ \& 5\% \textbackslash{}b"
    assert escaping.for_latex("two-step a--b é β") == r"two-step a-{}-b é $\beta$"
    assert "U+6536" in escaping.for_latex("收")


def test_the_layout_of_a_text_table():
    rows = [["a", number(0.5), pvalue(1e-9)], ["bb", number(-12.25), pvalue(0.25)]]
    assert Table(rows, ["", "x", "p"], "Title").as_text().splitlines() == [
        "Title",
        "                      x                   p",
        "-------------------------------------------",
        "a                0.5000              <0.001",
        "bb             -12.25                 0.250",
    ]


@given(
    st.lists(
        st.sampled_from([OUTCOME, *COVARIATES, "", " \t", "e\u0301" * 90]), min_size=3, max_size=3
    ),
    st.lists(st.floats(), min_size=1, max_size=9),
    st.floats(min_value=0),
)
def test_any_table_fits_and_no_number_is_broken(names, values, error):
    cells = [number(value, error=error) for value in values]
    table = Table([[*names[:2], *cells]], ["", "", *["head"] * len(cells)], names[2])
    text = table.as_text()
    visible = "".join(character for character in text if not unicodedata.combining(character))
    assert max(map(width, visible.split("\n"))) <= 80
    assert {cell.text for cell in cells} - {""} <= set(text.split())


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (number(0.0), "0"),
        (number(-0.0), "0"),
        (number(np.nan), ""),
        (number(-np.inf), "-inf"),
        (number(9.99996), "10.00"),
        (number(0.00012344), "0.0001234"),
        (number(1.2344e-12), "1.234e-12"),
        (number(123456.7), "123457"),
        (number(1.2344e15), "1.234e+15"),
        (number(1e10 + 0.123, error=0.1), "10000000000.12"),
        (fixed(250000.04, 1), "250000.0"),
        (pvalue(0.0009), "<0.001"),
    ],
)
def test_rounding(cell, text):
    assert cell.text == text


def test_the_limits_of_a_large_mean_stay_apart():
    result = build(draw().assign(y=lambda data: data["y"] + 1e10)).fit()
    found = numbers_in(result.summary().as_text())
    for limit in result.potential_outcomes[["ci_lower", "ci_upper"]].to_numpy().ravel():
        assert np.abs(found - limit).min() < 0.01


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(("cov_type", "letter"), [("HC2", "t"), ("HC0", "z")])
def test_the_main_table(kind, cov_type, letter):
    result = build(draw(), kind).fit(cov_type=cov_type)
    header, *rows = result.summary(alpha=0.1).tables[1].data
    assert header[3] == letter and header[-3:] == [f"P>|{letter}|", "[0.05", "0.95]"]
    assert [row[0] for row in rows] == EFFECTS
    limits = np.array([row[-2:] for row in rows], dtype=float)
    np.testing.assert_allclose(limits, result.conf_int(0.1), rtol=5e-4)


def test_statsmodels_summary_interface(hostile):
    summary = hostile[1]["results"].summary(title="A <b> title")
    summary.add_extra_txt(["50% <i> of rows"])
    assert str(summary) == repr(summary) == summary.as_text()
    assert summary._repr_html_() == summary.as_html()
    assert html.escape("A <b> title") in summary.as_html()
    assert html.escape("50% <i> of rows") in summary.as_html()
    assert summary.as_text().partition("Next:")[0].rstrip("-= \n").endswith("50% <i> of rows")
    assert summary.tables[1].as_latex_tabular() in summary.as_latex()
    with pytest.raises(statsmed.NotApplicableError, match="add_extra_txt"):
        summary.add_table_params(hostile[1]["results"])


def test_summary_col(hostile):
    # Five columns of covariates must not lend their names to the five effects.
    results = [build(draw(), kind, "y ~ x1 + x2 + group").fit() for kind in MODELS]
    results.append(hostile[1]["pooled"])
    table = summary_col(results, stars=True, info_dict={"N": lambda res: res.nobs}).tables[0]
    assert list(table.index[::2]) == [*EFFECTS, "N"]
    for result, (_, column) in zip(results, table.items(), strict=True):
        stars = "*" * sum(result.pvalues["ATE"] < level for level in (0.1, 0.05, 0.01))
        assert column.iloc[0] == f"{result.params['ATE']:.4f}{stars}"
        assert column.iloc[9] == f"({result.bse['NIE1']:.4f})"
        assert int(column.iloc[10]) == 300


def test_a_comparison_reports_its_options_and_failures():
    options = {"logit": {"trim": 0.2}}
    text = str(build(draw()).compare(["logit"], options=options).summary())
    assert "clipped to [0.2, 0.8]" in text
    model = build(draw().assign(m=lambda data: data["m"] + 30 * data["d"]))
    failed = model.compare(["minimal", "logit"], ["eif"])
    assert re.search(r"logit \(eif\) +failed", str(failed.summary()))
    assert "minimal (eif): failed." in failed.summary().as_latex()
    assert list(failed) == [] and "logit" not in failed
    for call in (failed.summary, failed.summary_frame):
        with pytest.raises(statsmed.OptionError, match="alpha"):
            call(alpha=5)


def test_a_comparison_lists_what_was_fitted(hostile):
    comparison = hostile[1]["comparison"]
    assert [comparison[key] for key in comparison] == list(comparison.results.values())
    assert "minimal" in comparison and ("minimal", "eif") in comparison
    assert ("minimal", "ipw") not in comparison
