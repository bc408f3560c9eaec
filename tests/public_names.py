"""The public names of the package, with their signatures. Run it on a release to write that release's record."""

import inspect
import json

import glmmcov as gc
import glmmcov.sklearn

# These follow the installed version of scikit-learn.
FROM_SKLEARN = ("get_metadata_routing", "set_fit_request", "set_score_request")


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    shown = (bool, int, float, str, tuple, type(None))
    return [
        [
            p.name,
            p.kind.name,
            "required" if p.default is p.empty else repr(p.default) if isinstance(p.default, shown) else "",
        ]
        for p in parameters
    ]


def public_names():
    found = {}
    for module in (gc, gc.cov, gc.dist, gc.families, gc.engines, gc.datasets, glmmcov.sklearn):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(thing) and issubclass(thing, BaseException)
            found[path] = _signature(thing) if callable(thing) and not is_error else None
            kind = thing if inspect.isclass(thing) else type(thing)
            if is_error or not kind.__module__.startswith("glmmcov"):
                continue
            for member in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}:
                value = getattr(kind, member, None)
                if not member.startswith("_") and member not in FROM_SKLEARN:
                    found[f"{path}.{member}"] = (
                        _signature(value) if callable(value) and inspect.isroutine(value) else None
                    )
    return dict(sorted(found.items()))


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_names().items()) + "\n}")
