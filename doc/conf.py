"""Sphinx configuration. The build needs no network."""

from sphinx_gallery.sorting import ExplicitOrder

import skhdm
from skhdm import datasets

project = "skhdm"
author = "The skhdm developers"
copyright = "2026, the skhdm developers"
release = skhdm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates", "examples"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"  # Prompts and output.

suppress_warnings = ["config.cache"]  # The gallery's order cannot be pickled.

html_theme = "pydata_sphinx_theme"
html_title = "skhdm"
html_static_path = ["_static"]
html_css_files = ["custom.css"]
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 8, "navbar_align": "left"}
_SINGLE_PAGES = (
    "index getting_started mathematics migration validation performance contributing"
)
html_sidebars = {page: [] for page in _SINGLE_PAGES.split()}


def _is_cached() -> bool:
    try:
        datasets.fetch_cps2012(download_if_missing=False)
        datasets.fetch_growth(download_if_missing=False)
    except FileNotFoundError:
        return False
    return True


# By task: groups, experiments, features, curves, other outcomes, instruments, methods.
_ORDER = """
wage_gap_by_group gender_wage_gap subgroups
ab_test class_size clustered_experiment treatment_effects many_genes
features_in_a_search genes_and_tissues

event_study dose_response savings impulse_response
counts marginal_effects three_models survey instruments
why_adjust guard placebo other_learners hdm_vignette
"""
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "auto_examples",
    "filename_pattern": "plot_" if _is_cached() else "plot_(?!hdm_)",
    "within_subsection_order": ExplicitOrder([f"plot_{n}.py" for n in _ORDER.split()]),
    "doc_module": ("skhdm",),
    "backreferences_dir": "generated/examples",
    "remove_config_comments": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
