"""Builds the manual: sphinx-build docs build/manual"""

import shutil
from pathlib import Path

import pyomo_ctg

project, release = "pyomo-ctg", pyomo_ctg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "pyomo-ctg", False

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks keep their outputs, and a test runs them

autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {"members": True, "special-members": "__call__"}
napoleon_use_ivar, napoleon_use_rtype = True, False

# Sphinx reads only its own folder, so it gets a copy of the notebooks, and links lead to that.
DOCS = Path(__file__).parent
shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
shutil.copytree(DOCS.parent / "notebooks", DOCS / "notebooks", ignore=shutil.ignore_patterns(".*"))


def relink(app, name, source):
    source[0] = source[0].replace("../notebooks/", "notebooks/").replace("](../docs/", "](../")


def setup(app):
    app.connect("source-read", relink)
