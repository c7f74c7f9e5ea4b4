"""The site's settings. Its front page is the README."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes

import star_env

project, release = "star-airfl", star_env.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["style"], ["site.css"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "imported-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar, napoleon_attr_annotations = True, False
default_role = "code"
maximum_signature_line_length = 100


def _with_readme(app: Any, name: str, source: list[str]) -> None:
    if name == "index":
        readme = Path(app.srcdir).with_name("README.md")
        app.env.note_dependency(readme)
        text = re.sub(r"\]\((?!http|#)", "](../", readme.read_text(encoding="utf-8"))
        source[0] = text.replace("](../docs/", "](") + source[0]


def _with_hooked_upsilon(app: Any, tree: Any, name: str) -> None:
    """In a font without serifs, the plain letter reads as Y."""
    for text in list(tree.findall(nodes.Text)):
        if "Υ" in text:
            text.parent.replace(text, nodes.Text(text.replace("Υ", "ϒ")))


def setup(app: Any) -> None:
    app.connect("source-read", _with_readme)
    app.connect("doctree-resolved", _with_hooked_upsilon)
