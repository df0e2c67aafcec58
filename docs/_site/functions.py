"""Give every public name a page from its docstring, and link each mention of one in the manual to that page."""

import inspect
import re
import sys
from functools import cache
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

import mle_reference as mle

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "helpers"))
from surface import members, returned_classes, surface

PACKAGES = {"mle": "mle_reference", "bm": "bayes_models"}
PRIVATE = {"CountChecks", "Model", "Prior", "Summary"}  # base classes, and values that users only pass on or print
SECTIONS = {"mle.": "mle_reference", "bm.plots.": "Plots", "bm.": "bayes_models", "": "What they return"}
# Where `fit.name` and the like are looked up: first in the classes of the page's subject, and then in the rest.
RECEIVERS = {"model": ["mle.OrdinalMixed"], "post": ["bm.Posterior"], "check": ["bm.CrossCheck"]}
RECEIVERS["fit"] = ["mle.Fit", "OrdinalFit", "CountFit", "GeeFit", "LinearFit", "LineFit"]
SUBJECTS = {
    "gee": {"fit": "GeeFit", "model": "mle.OrdinalGEE"},
    "pig|counts": {"fit": "CountFit"},
    "eiv|lines|two-methods": {"fit": "LinearFit"},
    "binomial": {"fit": "BinomialFit"},
    "mismeasured": {"fit": "MismeasuredRatingFit"},
}


def descendants(cls):
    return [found for child in cls.__subclasses__() for found in (child, *descendants(child))]


@cache
def pages():
    """{title: (the name to import, the object)} for the public names, and then for the classes that they return."""
    found = {}
    for name, thing in surface().items():
        prefix, _, rest = name.partition(".")
        if prefix in PACKAGES and name.rpartition(".")[0] not in found:
            found[name] = (f"{PACKAGES[prefix]}.{rest}", thing)
    public = [thing for _, thing in found.values()]
    fits = [cls for cls in descendants(mle.Fit) if cls.__module__.split(".")[1] in ("families", "counts")]
    methods = [member for cls in fits for member in members(cls).values()]
    returned = [cls for method in methods for cls in returned_classes(method)]
    returned += [thing for thing in surface().values() if inspect.isclass(thing)]
    for cls in sorted({*fits, *returned}, key=lambda cls: (cls.__name__, cls.__module__)):
        if cls not in public and cls.__name__ not in PRIVATE:
            twin = sum(other.__name__ == cls.__name__ for other in set(returned)) > 1
            title = f"{cls.__name__} ({cls.__module__.split('.')[-2]})" if twin else cls.__name__
            found[title] = (f"{cls.__module__}.{cls.__name__}", cls)
    return found


@cache
def own_members(cls):
    """A kind of fit shows only what it adds to `Fit`."""
    shared = members(mle.Fit) if cls in descendants(mle.Fit) else {}
    return [name for name, member in members(cls).items() if shared.get(name) is not member]


def page(title, path, thing):
    module, _, name = path.rpartition(".")
    lines = [title, "=" * len(title), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(thing):
        return [*lines, f".. auto{'function' if inspect.isroutine(thing) else 'data'}:: {name}"]
    if thing in descendants(mle.Fit):
        lines += ["It also has all the methods of :class:`~mle_reference.Fit`.", ""]
    made_by_users = hasattr(thing, "with_data") or title == "bm.PoissonInverseGaussian"
    lines.append(f".. autoclass:: {name}{'' if made_by_users else '()'}")
    for member in own_members(thing):
        kind = (
            "method" if inspect.isroutine(getattr(thing, member)) and callable(getattr(thing, member)) else "property"
        )
        lines += ["", f"   .. auto{kind}:: {member}"]
    return lines


def write_pages(app):
    files, index, left = {}, ["Every function and class", "=" * 24, ""], dict(pages())
    for prefix, heading in SECTIONS.items():
        titles = sorted((title for title in left if title.startswith(prefix)), key=str.lower)
        stems = [re.sub(r"[^\w.]+", "-", title).strip("-") for title in titles]
        index += [heading, "-" * len(heading), "", ".. list-table::", ""]
        for title, stem in zip(titles, stems, strict=True):
            path, thing = left.pop(title)
            files[stem] = page(title, path, thing)
            index += [f"   * - :doc:`{stem}`", f"     - {inspect.getdoc(thing).splitlines()[0]}"]
        index += ["", ".. toctree::", "   :hidden:", "", *(f"   {stem}" for stem in stems), ""]
    folder = Path(app.confdir, "api")
    folder.mkdir(exist_ok=True)
    texts = {folder / f"{stem}.rst": "\n".join(lines) + "\n" for stem, lines in (files | {"index": index}).items()}
    for path in set(folder.iterdir()) - set(texts):
        path.unlink()
    for path, text in texts.items():
        if not path.exists() or path.read_text(encoding="utf-8") != text:  # an untouched page is not built again
            path.write_text(text, encoding="utf-8")


def target(name, docname):
    """The full name of what a page writes as `mle.pool`, `OrdinalMixed` or `fit.ratios`, or None."""
    for title in (name, f"mle.{name}") if name[0].isupper() else (name,):
        if title in pages():
            return pages()[title][0]
    receiver, _, member = name.partition(".")
    own = [found[receiver] for subject, found in SUBJECTS.items() if re.search(subject, docname) and receiver in found]
    for title in own + RECEIVERS.get(receiver, []):
        path, cls = pages()[title]
        if member in own_members(cls):
            return f"{path}.{member}"
    return None


def link_names(app, doctree):
    for literal in list(doctree.findall(nodes.literal)):
        name = re.fullmatch(r"([\w.]+)(\(.*\))?", literal.astext())
        is_free = not isinstance(literal.parent, nodes.reference | pending_xref | nodes.title)
        if name and is_free and (path := target(name[1], app.env.docname)):
            link = pending_xref("", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=path, refwarn=True)
            literal.replace_self(link)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
