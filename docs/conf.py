"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import statsmed

project = "statsmed"
author = "the statsmed developers"
copyright = f"2026, {author}"
release = statsmed.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

html_theme_options = {"page_width": "1150px", "sidebar_width": "250px"}
