"""Sphinx settings. The build needs no network; a reader's browser fetches MathJax."""

import importlib.metadata
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "dpdist"
author = copyright = "The dpdist developers"
release = importlib.metadata.version("dpdist")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "legible"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4
mathjax4_config = {"output": {"linebreaks": {"inline": False}}}

default_role = "py:obj"
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 88

# With "members", automodule documents exactly the names in a module's __all__.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False

napoleon_google_docstring = False
napoleon_use_param = False  # keeps "lower, upper" as one entry
napoleon_use_rtype = False
napoleon_attr_annotations = False  # the signature has the types
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = "dpdist"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_show_sourcelink = html_copy_source = False
