"""The public names and their parameters."""

import inspect

import skhdm


def _parameters(function):
    return [
        (p.name, p.kind.name, None if p.default is p.empty else repr(p.default))
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Return the parameters of every public function, class and method."""
    found = {}
    for module in skhdm, skhdm.datasets:
        for name in module.__all__:
            if inspect.ismodule(item := getattr(module, name)):
                continue
            found[name] = _parameters(item)
            # A class may hold a parameter's default, for older pickles.
            parameters = inspect.signature(item).parameters
            for member in dir(item) if inspect.isclass(item) else []:
                if not member.startswith("_") and member not in parameters:
                    value = getattr(item, member)
                    is_method = inspect.isroutine(value)
                    found[f"{name}.{member}"] = _parameters(value) if is_method else []
    return found
