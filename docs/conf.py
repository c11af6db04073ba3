"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import os
from pathlib import Path

# On a new machine this builds the font cache, whose message would otherwise fail a notebook.
import matplotlib.font_manager  # noqa: F401

import statsmed

project = "statsmed"
author = "the statsmed developers"
copyright = f"2026, {author}"
release = statsmed.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]
myst_enable_extensions = ["dollarmath"]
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
    "secondary_sidebar_items": {"reference/api": ["page-toc"]},
}
