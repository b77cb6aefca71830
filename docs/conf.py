"""Sphinx settings: sphinx-build -W docs docs/_build"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
sys.path.insert(0, str(Path(__file__).parent / "_ext"))

from saemodels import __version__ as release  # noqa: F401

project = "saemodels"
copyright = "the saemodels developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "outputs"]
pages_with_output = ["north-carolina", "poverty-map", "gallery"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
numpydoc_show_class_members = False
