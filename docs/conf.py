"""Sphinx settings. Neither the build nor the built pages use the network."""

import importlib.metadata
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "dpdist"
author = copyright = "The dpdist developers"
release = importlib.metadata.version("dpdist")

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "command_help",
    "legible",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4

default_role = "py:obj"
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 88

autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
# Where file names ignore case, these pages would be those of Optimum, Sweep and Backtest.
autosummary_filename_map = {
    name: f"{name}-function"
    for name in (
        "dpdist.optimum",
        "dpdist.tuning.sweep",
        "dpdist.problems.ev_charging.planning.backtest",
    )
}

napoleon_google_docstring = False
napoleon_use_param = False  # keeps "lower, upper" as one entry
napoleon_use_rtype = False
napoleon_attr_annotations = False  # the signature has the types
napoleon_custom_sections = [("Attributes", "params_style")]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"(plug_in|separate_sites)\.py$",  # a server and processes, with no plot
    "within_subsection_order": [  # list each new example here
        "valley_filling.py",
        "tariff_under_a_limit.py",
        "feeders.py",
        "assignment.py",
        "traffic.py",
        "mixed_fleet.py",
        "year_on_one_budget.py",
        "schedule_log.py",
        "your_own_set.py",
        "your_own_algorithm.py",
        "choose_epsilon.py",
        "paper_figures.py",
    ].index,
    "backreferences_dir": "gallery/backreferences",
    "doc_module": ("dpdist", "dpdist_storage"),
    "reference_url": {"dpdist": None},
    "notebook_extensions": set(),
    "download_all_examples": False,
    "remove_config_comments": True,
    "abort_on_example_error": True,
    "write_computation_times": False,
}

# Copy the commands and the code, without prompts and output.
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_title = f"dpdist {release}"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_show_sourcelink = html_copy_source = False
