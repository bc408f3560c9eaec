"""Every example in a docstring runs, and every public name has the sections that `help` should show."""

import doctest
import importlib
import inspect
import pkgutil
import re

import matplotlib
import pytest
from matplotlib import pyplot

import glmmcov as gc

MODULES = [gc, *(importlib.import_module(found.name) for found in pkgutil.walk_packages(gc.__path__, "glmmcov."))]
EXAMPLES = {test.name: test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples}
PUBLIC = (gc, gc.cov, gc.dependence, gc.dist, gc.engines, gc.datasets, gc.families, gc.sklearn)
#: A subclass's version of one of their methods is documented by the original.
INTERFACES = (gc.cov.Structure, gc.engines.Engine, gc.dist.Distribution, gc.dependence.Dependence)
INTERFACES += (gc.families.Family, gc.families.Link, gc.families.ProbabilityLink)
#: Of these classes, only the listed methods are public.
PARTLY_PUBLIC = {"Design": {"random_matrix"}, "FixedEffects": set(), "ar1": set()}


def public_objects():
    for module in PUBLIC:
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                yield name, thing
                continue
            kind = thing if inspect.isclass(thing) else type(thing)
            if inspect.ismodule(thing) or issubclass(kind, BaseException):
                continue
            yield name, kind
            for member, method in inspect.getmembers(kind, lambda x: inspect.isfunction(x) or inspect.ismethod(x)):
                is_public = member == "__call__" or not member.startswith("_")
                overrides = any(base in kind.__mro__[1:] and member in vars(base) for base in INTERFACES)
                is_ours = method.__module__.startswith("glmmcov")
                if is_public and is_ours and not overrides and member in PARTLY_PUBLIC.get(name, {member}):
                    yield f"{name}.{member}", method


def sections(thing):
    parts = re.split(r"\n(\w+)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def gaps(thing):
    found = sections(thing)
    if inspect.isclass(thing):
        return {"Attributes"} - set(found)
    signature = inspect.signature(thing)
    described = set(re.findall(r"\w+", found.get("Parameters", "")))
    needed = {"Examples"} if signature.return_annotation is None else {"Examples", "Returns"}
    return (needed - set(found)) | (set(signature.parameters) - described - {"self"})


def test_public_names_are_documented():
    assert {name: gaps(thing) for name, thing in public_objects() if gaps(thing)} == {}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    example, report = EXAMPLES[name], []
    example.globs = {"__name__": "example"}  # an example must import what it uses
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert not outcome.failed, "".join(report)
