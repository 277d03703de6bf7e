"""The public names of a version and their arguments. Run it from a release's checkout to write that one's fixture."""

import importlib
import inspect
import json

PACKAGES = [
    "",
    ".analysis",
    ".data",
    ".drift",
    ".fitting",
    ".likelihoods",
    ".marginals",
    ".mlls",
    ".models",
    ".plotting",
]


def arguments(function):
    """The name, the kind and the default of each argument."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def surface():
    """The arguments of each exported callable and of its public methods, and None for any other attribute."""
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"gpytorch_sde{package}")
        for name in module.__all__:
            path, value = f"{package}.{name}".lstrip("."), getattr(module, name)
            found[path] = arguments(value)
            for owner in getattr(value, "__mro__", ()):
                if owner.__module__.startswith("gpytorch_sde"):
                    declared = [*vars(owner), *vars(owner).get("__annotations__", ())]
                    for attribute in (attribute for attribute in declared if not attribute.startswith("_")):
                        member = getattr(value, attribute, None)
                        found[f"{path}.{attribute}"] = (
                            arguments(member) if inspect.isroutine(member) and callable(member) else None
                        )
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in surface().items()) + "\n}")
