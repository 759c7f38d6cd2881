"""Sphinx configuration. `nox -s docs` builds the site."""

import os

# NumPyro imports tqdm, which warns in a notebook that has no widgets.
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"

project = "blackjax-automala"
author = "The blackjax-automala developers"
copyright = author
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "sphinx_book_theme"
html_title = project
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True
