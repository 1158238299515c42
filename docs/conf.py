"""The manual as a site: `make docs`. It is built and read without a network.

The source folder is the checkout itself, so a relative link means the same here as on GitHub.
"""

import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import zeusjax

project = "zeusjax"
author = "The zeusjax developers"
release = zeusjax.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "notebooks/*.ipynb"]
include_patterns += ["docs/tutorials/*.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "out"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # tests/test_notebooks.py runs them

default_role = "code"
autodoc_default_options = {
    "members": True,
    "special-members": "__call__",
    "inherited-members": "Module,BaseException,tuple",
    "exclude-members": "compare,for_physics,prepared,review",  # a likelihood's inner workings
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # shapes such as Float[Array, "z k"] would drown the names
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"zeusjax {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

# A page goes under the first of these captions that has the start of its name.
SECTIONS = {
    "Tutorials": "docs/tutorials/",
    "Comparisons": "docs/comparisons",
    "Notebooks": "notebooks/",
    "Development": ("docs/design", "CONTRIBUTING", "CHANGELOG"),
    "Reference": "",
}


def add_contents(app, page, source):
    """The sidebar has every page, in the order of the README's table."""
    if page != root_doc:
        return
    table = source[0].partition("## Manual")[2]
    pages = sorted(app.env.found_docs - {page})
    sections = {}
    for name in sorted(pages, key=lambda name: (table + f"({name}.").index(f"({name}.")):
        caption = next(caption for caption, start in SECTIONS.items() if name.startswith(start))
        sections.setdefault(caption, []).append(name)
    for caption, names in sections.items():
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *names, "```", ""]
        source[0] += "\n".join(lines)


def unlink_folders(app, doctree):
    """A link to a file becomes a download. A folder has nothing to show, so its path is given."""
    for link in list(doctree.findall(addnodes.pending_xref)):
        target = (Path(doctree["source"]).parent / link["reftarget"]).resolve()
        if link["reftype"] == "myst" and target.is_dir():
            path = target.relative_to(app.srcdir).as_posix()
            label = [] if link.astext().strip("/") == path else [nodes.Text(f"{link.astext()} in ")]
            link.replace_self([*label, nodes.literal(text=path)])


def keep_equations(app, what, name, obj, options, lines):
    """A docstring's indented paragraph is plain text, whose lines and stars must stay."""
    for i in reversed(range(2, len(lines))):
        before = lines[i - 2]
        follows_prose = before[:1].strip() and not before.endswith("::") and not lines[i - 1]
        if follows_prose and lines[i].startswith(" "):
            lines[i:i] = ["::", ""]


def drop_stock_docstring(app, what, name, obj, options, lines):
    """A `__call__` without a docstring is given Python's own, which says nothing."""
    if lines[:1] == [type.__call__.__doc__]:
        lines.clear()


def skip_subpackages(app, what, name, obj, skip, options):
    """They have their own sections."""
    return True if isinstance(obj, type(zeusjax)) else None


def write_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("doctree-read", unlink_folders)
    app.connect("autodoc-process-docstring", keep_equations, priority=400)  # before napoleon
    app.connect("autodoc-process-docstring", drop_stock_docstring)
    app.connect("autodoc-skip-member", skip_subpackages)
    app.connect("build-finished", write_index)
