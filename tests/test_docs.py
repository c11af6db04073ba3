"""The examples in the README, the manual and the docstrings run, and print what they show."""

import contextlib
import doctest
import importlib
import re
import runpy
import shutil
from pathlib import Path
from types import FunctionType

import matplotlib.pyplot as plt
import pytest

import statsmed
from statsmed.report.bibliography import WORKS

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|text|\{code-cell\})[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)
CELL_OPTIONS = re.compile(r"---\n.*?\n---\n|(:[^\n]*\n)*", re.DOTALL)
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "_build" not in page.relative_to(ROOT).parts
}
PACKAGE = Path(statsmed.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.fixture
def docs(tmp_path):
    """A copy, since examples read the files beside them and write others."""
    yield shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=shutil.ignore_patterns("_build"))
    plt.close("all")


@pytest.fixture
def run(docs, monkeypatch, capsys):
    """Runs a page. A `text` block straight after a `python` block holds lines of its output."""

    def run(page):
        folder = (docs.parent / page).parent
        monkeypatch.chdir(folder)
        monkeypatch.syspath_prepend(folder)
        source, namespace = PAGES[page], {"__name__": "__main__", "display": print}
        printed, end = [], None
        for block in BLOCK.finditer(source):
            if block[1] != "text":
                options = CELL_OPTIONS.match(block[2])[0]
                warns = "output_stderr: show" in options
                with pytest.warns(statsmed.StatsmedWarning) if warns else contextlib.nullcontext():
                    exec(compile(block[2].removeprefix(options), page, "exec"), namespace)
                printed, end = capsys.readouterr().out.splitlines(), block.end()
            elif end is not None and not source[end : block.start()].strip():
                shown = {line.rstrip() for line in block[2].splitlines()}
                assert shown - {"..."} <= {line.rstrip() for line in printed}
        assert end is not None

    return run


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]])
def test_page(page, run):
    run(page)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```{code-cell}" in PAGES[p] and "```python" not in PAGES[p]]
)
def test_notebook(page, run):
    """Building the site runs all the code of these pages too."""
    for module in re.findall(r"^(?:from|import) (IPython|myst_nb)\b", PAGES[page], re.MULTILINE):
        pytest.importorskip(module, reason=f"{module} comes with the extra docs")
    run(page)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstrings(module):
    flags = doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert attempted and not failed


@pytest.mark.parametrize(
    ("script", "total"), [("framing.py", "0.4337"), ("framing_paper.py", "-0.06442")]
)
@pytest.mark.filterwarnings("ignore:.*skewed or rare")
def test_example(script, total, capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / script))
    assert re.search(rf"^ATE +{total} ", capsys.readouterr().out, re.MULTILINE)


def test_the_readme_figure_can_be_drawn(docs):
    figure = docs / "examples" / "framing.png"
    figure.unlink()
    runpy.run_path(str(figure.with_name("framing_figure.py")))
    assert plt.imread(figure).std() > 0


def test_the_readme_links_to_files_that_exist():
    links = re.findall(r"\]\(([^)#]+)", PAGES["README.md"])
    assert links and not [link for link in links if not (ROOT / link).exists()]


def test_the_reference_lists_every_public_name():
    text = "".join(PAGES[page] for page in PAGES if page.startswith("docs/reference/api"))
    assert set(statsmed.__all__) <= set(re.findall(r"statsmed\.(\w+)", text))
    ours = [own for own in statsmed.MediationResults.__mro__ if "statsmed" in own.__module__]
    methods = {
        name for own in ours for name, held in vars(own).items() if isinstance(held, FunctionType)
    }
    assert {name for name in methods if name[0] != "_"} <= set(re.findall(r"\w+", text))


def test_the_bibliography_has_every_work_that_is_cited():
    text = re.sub(r"\s+", " ", " ".join(PAGES.values())).replace("Robins's book", "Robins")
    cited = re.findall(r"([A-Z][\w]+|others) \(?((?:19|20)\d\d)[),]", text)
    known = {tuple(short.split()[-2:]) for short in WORKS}
    assert len(cited) > 15 and not set(cited) - known


def test_the_citation_has_this_version():
    assert f"\nversion: {statsmed.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
