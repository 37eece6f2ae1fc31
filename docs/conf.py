"""Sphinx builds the manual from the repository's own Markdown. Nothing in it needs a network."""

import os
import re

from docutils import nodes
from latex2mathml.converter import convert

import fl_mmimo
import fl_mmimo_flower
from fl_mmimo.common.offline import SWITCHES
from fl_mmimo.loop.round import Round, Update
from fl_mmimo.loop.turn import Turn
from fl_mmimo.selection.updates import Updates

os.environ.update(SWITCHES)  # the reference imports Flower
HANDED_OUT = (Round, Turn, Update, Updates)
TASKS = {
    "Charge a loop": "Run Round Turn Update Meter flops_of Ledger load_run",
    "Charge a Flower project": " ".join(fl_mmimo_flower.__all__),
    "Study and replay": "study compare Comparison replay",
    "Write a policy": "SelectionView Order Updates",
    "Describe a cell": "Scenario read_clients ClientTable paper_path_loss_db uma_path_loss_db "
    "umi_path_loss_db line_of_sight_probability",
    "Allocate a round": "allocate Problem Allocation audit link_times_s",
}

project, copyright = "fl-mmimo", "the authors of fl-mmimo"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*.md", "docs/*.ipynb"]
default_role = "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 4
nb_execution_mode, nb_execution_in_temp, nb_execution_raise_on_error = "force", True, True
nb_execution_timeout, nb_output_stderr, nb_merge_streams = 300, "remove", True
autodoc_member_order, autodoc_typehints, napoleon_use_ivar = "bysource", "none", True
napoleon_attr_annotations = False  # numpy's array types, written out, would bury the text
html_theme, html_title, html_math_renderer = "furo", "fl-mmimo", "mathml"
html_show_sourcelink = html_copy_source = smartquotes = False
html_show_search_summary = False  # a page that was opened as a file may not fetch another
html_static_path, html_css_files = ["static"], ["manual.css"]


def _as_mathml(display):
    """Browsers typeset MathML themselves, so there is no script or font to fetch."""

    def visit(translator, node):
        formula = convert(node.astext(), display=display)
        translator.body.append(
            f'<div class="formula">{formula}</div>' if display == "block" else formula
        )
        raise nodes.SkipNode

    return visit, None


def _complete(app, page, source):
    """Add what only Sphinx can read, so that the pages stay plain Markdown in the repository."""
    if page == "docs/index":  # each of its lists is a part of the sidebar
        for part in source[0].split("\n## ")[1:]:
            caption, pages = part.splitlines()[0], re.findall(r"\]\((.+?)\.\w+\)", part)
            entries = "\n".join(pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}\n```\n"
    if page == "docs/reference":
        entries = {
            kind.__name__: _entry(kind.__module__, kind.__name__, kind) for kind in HANDED_OUT
        }
        for package in (fl_mmimo, fl_mmimo_flower):
            entries |= {
                x: _entry(package.__name__, x, getattr(package, x)) for x in package.__all__
            }
        for task, names in TASKS.items():
            source[0] += f"\n## {task}\n" + "".join(map(entries.pop, names.split()))
        source[0] += "\n## Errors and notes\n" + "".join(entries.values())


def _entry(module, name, found):
    members = "\n   :members:" * (isinstance(found, type) and not module.endswith("_flower"))
    directive = "autoclass" if isinstance(found, type) else "autofunction"
    return f"\n```{{eval-rst}}\n.. {directive}:: {module}.{name}{members}\n```\n"


def _with_dashes(app, tree, page):
    """Sphinx leaves the dash after an argument's name to smart quotes, which would spoil flags."""
    for text in list(tree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" \N{EN DASH} "))


def _front_page(app, error):
    page = '<meta http-equiv="refresh" content="0; url=README.html">'
    (app.outdir / "index.html").write_text(page)


def setup(app):
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
    app.connect("source-read", _complete)
    app.connect("doctree-resolved", _with_dashes)
    app.connect("build-finished", _front_page)
