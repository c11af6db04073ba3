"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

# On a new machine this builds the font cache, whose message would otherwise fail a notebook.
import matplotlib.font_manager  # noqa: F401
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import statsmed
from statsmed.report.bibliography import WORKS

project = "statsmed"
author = "the statsmed developers"
copyright = f"2026, {author}"
release = statsmed.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]
myst_enable_extensions = ["dollarmath", "substitution"]
myst_substitutions = {"bibliography": "\n\n".join(sorted(WORKS.values()))}
myst_heading_anchors = 3
default_role = "literal"

os.environ["PYTHONSTARTUP"] = str(Path(__file__).with_name("_startup.py"))
nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True
# A cell that is meant to warn says so, with the option `mystnb: {output_stderr: show}`.
nb_output_stderr = "warn"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"statsmed {release}"
html_show_sourcelink = False
html_sidebars = {"index": []}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme_options = {
    "footer_end": [],
    "secondary_sidebar_items": {"reference/api/*": ["page-toc"]},
}
html_math_renderer = "mathml"


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers set MathML themselves, so formulas need no script from the internet."""
    markup = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    # Some browsers leave no space around a function's name.
    spaced = r'<mspace width="0.17em"/>\1<mspace width="0.17em"/>'
    writer.body.append(re.sub(r"(<mi>(?:log|exp)</mi>)", spaced, markup))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
