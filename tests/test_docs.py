"""The examples in the README and the manual run, and print what they are said to print."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import statsmed

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch, capsys):
    """A `text` block straight after a `python` block holds lines of its output."""
    monkeypatch.chdir(tmp_path)
    source, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    printed, end = [], None
    for block in BLOCK.finditer(source):
        if block[1] == "python":
            exec(compile(block[2], page.name, "exec"), namespace)
            printed, end = capsys.readouterr().out.splitlines(), block.end()
        elif end is not None and not source[end : block.start()].strip():
            shown = {line.rstrip() for line in block[2].splitlines()}
            assert shown - {"..."} <= {line.rstrip() for line in printed}
    plt.close("all")
    assert end is not None


@pytest.mark.parametrize(
    ("script", "total"), [("framing.py", "0.4337"), ("framing_paper.py", "-0.06442")]
)
def test_example(script, total, capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / script))
    assert re.search(rf"^ATE +{total} ", capsys.readouterr().out, re.MULTILINE)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    missing = [name for name in statsmed.__all__ if not re.search(rf"\b{name}\b", reference)]
    assert not missing
