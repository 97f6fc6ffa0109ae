"""Settings of the manual's site, which `make docs` builds. Nothing is fetched, by the build or by the pages."""

from numpy.typing import ArrayLike
from sphinx.util.typing import stringify_annotation

from torchscape import __version__

project, release, author = "torchscape", __version__, "The torchscape authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
smartquotes_action = "D"  # dashes only: a quoted value is code
highlight_language = "none"

autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
add_module_names = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"torchscape {release}"
html_show_copyright = html_copy_source = False


def _shorten(app, what, name, subject, options, signature, returns):
    """ArrayLike would fill five lines. `<function quiet>` is no Python, and would leave a signature unformatted."""
    for long, short in ((stringify_annotation(ArrayLike, "smart"), "ArrayLike"), ("<function quiet>", "quiet")):
        signature = signature and signature.replace(long, short)
    return signature, returns


def setup(app):
    app.connect("autodoc-process-signature", _shorten)
