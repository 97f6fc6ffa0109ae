"""Settings of the manual's site, which `make docs` builds. Nothing is fetched, by the build or by the pages."""

from torchscape import __version__

project, release, author = "torchscape", __version__, "The torchscape authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
smartquotes = False  # they would turn --options into dashes
highlight_language = "none"

autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
add_module_names = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"torchscape {release}"
html_show_copyright = html_copy_source = False
