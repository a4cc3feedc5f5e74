"""Sphinx's settings."""

from docsim import __version__
from manual.python import link_names

project = "docsim"
release = __version__
root_doc = "README"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
smartquotes = False  # they would make a dash of a flag's two hyphens

myst_heading_anchors = 6
myst_enable_extensions = ["deflist"]
nb_execution_mode = "off"  # tests/test_notebooks.py has done it

default_role = "literal"
maximum_signature_line_length = 88
napoleon_use_ivar = True
napoleon_use_param = False  # which would repeat the text for each of `text, id: the columns`
python_display_short_literal_types = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"docsim {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False


def setup(app):
    app.connect("autodoc-process-docstring", link_names)
