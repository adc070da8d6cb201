"""Sphinx's settings. The source folder is the project's root, so links work as in a clone."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import torchglasso

project = html_title = "torchglasso"
release = torchglasso.__version__
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/reference/*.rst"]
exclude_patterns = ["build"]  # Wine keeps a link to the whole disk there.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False  # One entry may describe several arguments.


def add_contents(app: Any, name: str, source: list[str]) -> None:
    """Give the site's sidebar the pages that the README lists, in its order."""
    if name == root_doc:
        pages = re.findall(r"\]\(([\w/-]+)\.md\)", source[0].partition("## Documentation")[2])
        for caption, listed in ("Manual", "\n".join(pages)), ("Reference", "docs/reference/*"):
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{listed}\n```\n"
            )


def is_foreign(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leave out the methods that scikit-learn adds to each estimator."""
    return skip or re.fullmatch(r"set_\w+_request", name) is not None


def write_formula(writer: Any, node: Any) -> None:
    """Write MathML, which browsers draw with no script, and so with no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext().strip(), display=display)
    writer.body.append(f"<p>{formula}</p>" if display == "block" else formula)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("autodoc-skip-member", is_foreign)
    app.connect("source-read", add_contents)
