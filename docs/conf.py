"""Sphinx's settings. In the repository's root: python -m sphinx -W -c docs . site"""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging

_ROOT = Path(__file__).parents[1]
_SECTIONS = {
    "Begin": "install tutorial",
    "How to": "how-to recipes study",
    "Guide": "configuration data problems methods step-sizes sweeps results reports tracking api",
    "Extending": "extending own-parts compiled",
    "Findings": "reproducing experiments theory performance",
    "Internals": "architecture checks",
    "Reference": "reference glossary ../CHANGELOG",
}

project = html_title = "shufflevr"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
exclude_patterns = [".*", "site", "outputs", "multirun_sweeps"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_math_renderer = "mathml"  # so that the site needs no script from another host
html_show_copyright = smartquotes = toc_object_entries = False
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True


def _add_generated_parts(app: Sphinx, page: str, source: list[str]) -> None:
    """Add the navigation, and fill the reference's headings with docstrings and YAML files."""
    if page == "README":
        for caption, pages in _SECTIONS.items():
            entries = "\n".join(f"docs/{name}" for name in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    elif page == "docs/reference":
        source[0] = re.sub(r"^### (\S+)$", _with_its_docstring, source[0], flags=re.M)
        source[0] += "\n<style>.highlight-yaml pre { white-space: pre-wrap }</style>\n"
        files = [_ROOT / "conf/config.yaml", *sorted(_ROOT.glob("conf/*/*.yaml"))]
        for file in (file for file in files if file.parent.name != "experiment"):
            name = file.relative_to(_ROOT).as_posix()
            options = f":caption: {name}\n:language: yaml"
            source[0] += f"\n```{{literalinclude}} /{name}\n{options}\n```\n"


def _with_its_docstring(heading: re.Match[str]) -> str:
    module, _, name = f"shufflevr.{heading[1]}".rpartition(".")
    directive = f".. auto{'class' if name[0].isupper() else 'function'}:: {name}"
    if name == "LinearModel":
        directive += "\n   :inherited-members: FiniteSum"
    return f"{heading[0]}\n\n```{{eval-rst}}\n.. currentmodule:: {module}\n{directive}\n```"


def _keep_formulas_as_text(app: Sphinx, *details: Any) -> None:
    """Docstrings are written for help(): an indented paragraph is a formula, and | is a norm."""
    lines, paragraphs = details[-1], []
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.lstrip().startswith((">>>", "Examples:")):
            paragraphs.append(paragraph)
        elif paragraph.startswith("    "):
            paragraphs.append(f".. code-block:: text\n\n{paragraph}")
        else:
            signs = r"(`.*?`|\*\*\w+:)|([|*]|_(?!\w))"
            paragraphs.append(re.sub(signs, lambda found: found[1] or f"\\{found[2]}", paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _write_mathml(writer: Any, formula: nodes.Element) -> None:
    display = "block" if isinstance(formula, nodes.math_block) else "inline"
    tex = re.sub(r"\\[lr]Vert", r"\\|", formula.astext())  # or each would stretch to its line
    mathml = convert(tex, display=display)
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        logging.getLogger(__name__).warning(f"unknown command {unknown[0]}", location=formula)
    writer.body.append(mathml)
    raise nodes.SkipNode


def _add_a_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("source-read", _add_generated_parts)
    app.connect("autodoc-process-docstring", _keep_formulas_as_text, priority=400)
    app.connect("build-finished", _add_a_front_page)
