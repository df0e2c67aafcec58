"""Make the site's pages from plain Markdown: run the examples, and take the navigation from the README's table."""

import re
import shutil
from pathlib import Path

from jupyter_cache import get_cache

NOTEBOOK = "---\nfile_format: mystnb\nkernelspec:\n  name: python3\n---\n"
FUNCTIONS = "\n```{toctree}\n:hidden:\n:caption: Functions\n\ndocs/api/index\n```\n"


def navigation(readme):
    """A table of contents for each row of the README's table of pages."""
    rows = re.findall(r"^\| (.+?) \| (\[.+) \|$", readme.partition("\n## The manual\n")[2], re.MULTILINE)
    trees = []
    for caption, links in rows:
        pages = "\n".join(re.findall(r"\]\(([^)]+)\.\w+\)", links))
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n")
    return "".join(trees)


def prepare(app, page, source):
    """The README shows its own output, which a test holds to the truth. Any other page's examples are run."""
    if page == app.config.root_doc:
        source[0] += navigation(source[0]) + FUNCTIONS
    elif "\n```python\n" in source[0]:
        source[0] = NOTEBOOK + source[0].replace("\n```python\n", "\n```{code-cell} python\n")


def create_cache(app):
    """Make the cache's database before parallel readers race to do so."""
    get_cache(app.config.nb_execution_cache_path).list_cache_records()


def write_index(app, error):
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("builder-inited", create_cache)
    app.connect("source-read", prepare)
    app.connect("build-finished", write_index)
    return {"parallel_read_safe": True}
