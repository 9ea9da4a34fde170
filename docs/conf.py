"""Builds the manual as a site: sphinx-build -W docs build/manual."""

import lstrs_gpu

project, release = "lstrs-gpu", lstrs_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title = "furo", f"lstrs-gpu {release}"
html_show_copyright = False
myst_heading_anchors = 3
# A name in single backticks links to its entry in the reference.
default_role = "py:obj"
# The docstrings give each argument's type in words, which read better than its annotation.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
# Quotes stay straight, so that a value such as "auto" can be copied from the reference.
smartquotes = False
