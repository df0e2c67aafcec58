"""All that users can call: the two packages' names, and the classes of what those return."""

import inspect
import sys
import typing

import bayes_models as bm
import mle_reference as mle

# Fields that hold the library's own records, which are no promise to users.
INTERNAL = {"spec", "estimate", "record", "fit_class", "inference"}
INTERNAL |= {"arguments", "as_doubt", "headed", "replace_fields", "worded", "under"}  # how it handles notes


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(("mle_reference", "bayes_models"))


def members(cls):
    """A class's public methods and properties, apart from those that it inherits from another library."""
    found = {}
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        member = inspect.getattr_static(cls, name)
        callable_ = inspect.isroutine(member) or isinstance(member, property | classmethod)
        if not name.startswith("_") and name not in INTERNAL and is_ours(owner) and callable_:
            found[name] = getattr(cls, name)
    return found


def returned_classes(function):
    function = inspect.unwrap(function.fget if isinstance(function, property) else getattr(function, "func", function))
    hint = getattr(function, "__annotations__", {}).get("return")
    hint = vars(sys.modules[function.__module__]).get(hint) if isinstance(hint, str) else hint
    return [part for part in typing.get_args(hint) or [hint] if inspect.isclass(part) and is_ours(part)]


def surface():
    """{name: function, class, method or property}. A class that is only returned goes by its own name."""
    spaces = {"mle": mle, "mle.datasets": mle.datasets, "mle.layouts": mle.layouts, "bm": bm, "bm.plots": bm.plots}
    left = [(f"{prefix}.{name}", getattr(space, name)) for prefix, space in spaces.items() for name in space.__all__]
    found, classes = {}, set()
    while left:
        name, thing = left.pop(0)
        if inspect.ismodule(thing) or (inspect.isclass(thing) and thing in classes):
            continue
        found[name] = thing
        if inspect.isclass(thing):
            classes.add(thing)
            left += [(f"{name}.{key}", member) for key, member in members(thing).items()]
        elif inspect.isroutine(thing) or isinstance(thing, property):
            left += [(cls.__name__, cls) for cls in returned_classes(thing)]
    return found


def parameters(thing):
    """[name, kind, default] of each parameter, as text."""
    found = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found if p.name != "self"]
