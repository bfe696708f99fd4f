"""Sphinx settings. Building the manual and running its examples needs no network."""

import coordflow

project = "coordflow"
author = "The coordflow developers"
copyright = author
release = coordflow.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme_options = {"page_width": "1100px"}

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"

# Examples fail on any accuracy warning that they do not catch.
doctest_global_setup = """
import importlib.util, warnings
import matplotlib
import numpy as np
import coordflow as cf

matplotlib.use("agg")
warnings.simplefilter("error", cf.AccuracyWarning)
no_ttpy = importlib.util.find_spec("tt") is None
"""
