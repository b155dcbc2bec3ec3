"""Sphinx configuration: `sphinx-build docs site`."""

from control_radii import __version__

project = "control_radii"
release = __version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}
