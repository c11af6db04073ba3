import csv
import io
import pickle
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from statsmed import OptionError
from statsmed.report.journal import JournalTable

COLUMNS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]
HOSTILE = r"=50% <b>&amp; _a_ $x$ | [y](z) \q {#} ~^ β"
FIRST = pd.DataFrame(
    [
        [1.234, 0.5, 0.01, 0.254, 2.214],
        [-0.001, 0.1, 0.99, -0.197, 0.195],
        [0.4, np.nan, np.nan, -np.inf, np.inf],
    ],
    ["ATE", "NIE1[emo]", "PM"],
    COLUMNS,
)
SECOND = pd.DataFrame([[np.nan] * 5, [-2, 1, 0.05, -3.96, -0.04]], ["NIE1[emo]", "ATE"], COLUMNS)


def table(**options):
    return JournalTable({"A": FIRST, "B": SECOND}, **{"digits": 2} | options)


def named(text, **options):
    texts = {"caption": text, "notes": text, "labels": {"ATE": text}}
    footer = {text: {text: text}}
    return JournalTable({text: FIRST}, effects="ATE", digits=0, footer=footer, **texts, **options)


def cells(html):
    rows = ElementTree.fromstring(html.replace("<br>", "\n")).iter("tr")
    return [["".join(cell.itertext()).replace("−", "-") for cell in row] for row in rows]


def test_every_format_shows_the_same_cells():
    made = table(labels={"ATE": "Total"}, footer={"N": {"B": 1200}})
    expected = [
        ["", "A", "B"],
        ["Total", "1.23 (0.25, 2.21)", "-2.00 (-3.96, -0.04)"],
        ["NIE1[emo]", "0.00 (-0.20, 0.20)", "not identified"],
        ["PM", "0.40 (-inf, inf)", ""],
        ["N", "", "1,200"],
    ]
    assert list(csv.reader(io.StringIO(made.as_csv()))) == expected
    assert cells(made.as_html().replace("∞", "inf")) == expected
    for row in expected:
        assert f"| {' | '.join(row)} |" in made.as_markdown().replace("\\", "")
        assert " ".join(row).split() in [line.split() for line in made.as_text().splitlines()]
    assert r"Total & 1.23 (0.25, 2.21) & $-$2.00 ($-$3.96, $-$0.04) \\" in made.as_latex()
    assert r"0.40 ($-\infty$, $\infty$)" in made.as_latex()
    assert repr(pickle.loads(pickle.dumps(made))) == made.as_text()
    assert made._repr_html_() == made.as_html()


def test_standard_errors_go_beneath_except_where_a_spreadsheet_would_negate_them():
    made = table(style="std_err", effects=["PM", "ATE"])
    assert cells(made.as_html())[1:] == [
        ["PM", "0.40", ""],
        ["", "[-∞, ∞]", ""],
        ["ATE", "1.23", "-2.00"],
        ["", "(0.50)", "(1.00)"],
    ]
    assert '"ATE","1.23 (0.50)","-2.00 (1.00)"' in made.as_csv()


def test_a_long_label_does_not_part_an_estimate_from_its_error():
    made = table(style="std_err", effects="ATE", labels={"ATE": "word " * 40})
    estimates, errors = made.as_text().splitlines()[2:4]
    assert estimates.index("1.23") == errors.index("0.50")
    assert made.as_text().count("word") == made.as_latex().count("word") == 40
    estimates, errors = made.as_latex().partition("\\midrule\n")[2].splitlines()[:2]
    assert "1.23" in estimates and "(0.50)" in errors


@pytest.mark.parametrize(("unit", "text"), [(1, "1.23 "), (1e-4, "0.000123 "), (1e3, "1234 ")])
def test_default_digits_follow_the_precision(unit, text):
    frame = FIRST * unit
    frame.loc["zero"] = [1e-20, 1e-20, 1, -1e-20, 3e-20]
    assert f'"ATE","{text}(' in JournalTable({"": frame}).as_csv()


def test_the_frame_keeps_the_numbers_whole():
    frame = table(labels={"emo": "Anxiety"}).summary_frame()
    assert list(frame["column"]) == list("AAABB") and frame["label"][1] == "NIE1[Anxiety]"
    assert list(frame["effect"][3:]) == ["ATE", "NIE1[emo]"]
    np.testing.assert_array_equal(frame[COLUMNS], np.vstack([FIRST, SECOND[::-1]]))


def test_wide_tables_continue_and_lose_no_column():
    made = JournalTable({f"fit{j}": FIRST for j in range(9)}, digits=3, notes="word " * 50)
    assert max(map(len, made.as_text().splitlines())) <= 80
    for text in (made.as_text(), made.as_latex()):
        assert text.count("(0.254, 2.214)") == 9 and text.count("word") == 50


def test_names_stay_text_in_html_and_csv():
    made = named(HOSTILE)
    shown = "".join(ElementTree.fromstring(made.as_html()).itertext())
    assert shown.count(HOSTILE) == 6 and "<b>" not in made.as_html()
    fields = [field for row in csv.reader(io.StringIO(made.as_csv())) for field in row]
    assert fields.count("'" + HOSTILE) == 6


@given(st.text("ab1 .)-+#>=*_`~|\\[]()<&;!:", min_size=1).map(str.strip).filter(bool))
@example(HOSTILE)
@example("1. a")
@example("---")
def test_names_stay_text_in_markdown(text):
    parser = MarkdownIt().enable(["table", "strikethrough"])
    page = ElementTree.fromstring(f"<div>{parser.render(named(text).as_markdown())}</div>")
    assert [part.tag for part in page] == ["p", "table", "p"]
    found = [each.text for each in page.iter() if each.tag in ("p", "th", "td")]
    assert found == [text, None, text, text, "1 (0, 2)", text, text, text]


def test_latex_compiles_within_the_margins(tmp_path):
    if not shutil.which("kpsewhich") or subprocess.run(["kpsewhich", "booktabs.sty"]).returncode:
        pytest.skip("needs pdflatex and booktabs")
    labels = {"ATE": "The total effect of the workshop on depression", "PM": "(a) [share]"}
    tables = [named(HOSTILE + " 年"), named("[a]"), named("(a)", style="std_err")]
    for count in (2, 3, 9):
        columns = {f"Minimal weights, tuned {j}": -FIRST for j in range(count)}
        tables += [JournalTable(columns, labels=labels, digits=d, caption="C") for d in (1, 4)]
    body = "\n\\clearpage\n".join(each.as_latex() for each in tables)
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(start + body + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert run.returncode == 0 and b"Overfull" not in run.stdout, run.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"style": "intervals"}, "Did you mean 'interval'"),
        ({"effects": ["ate"]}, "Did you mean 'ATE'"),
        ({"effects": []}, "would be empty"),
        ({"digits": -1}, "digits must be"),
        ({"digits": 2.5}, "digits must be"),
        ({"digits": 99}, "digits must be"),
        ({"labels": ["Total"]}, "labels must be a dict"),
        ({"notes": 3}, "notes must be a string"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        table(**options)
