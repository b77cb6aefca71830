"""The public names and signatures, which later releases must keep.

After adding one, run ``python -m tests.test_interface``, and check that the diff only adds.
"""

import ast
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

LISTED = Path(__file__).with_name("public_interface.txt")
MODULES = [
    "saemodels",
    *(f"saemodels.{m}" for m in ("datasets", "release", "selection", "spree", "survey", "testing")),
]
# Users receive these classes and never build them, so their constructors are not public.
HANDED_OUT = re.compile("Results$|Warning$|StepContext|Country")


def is_function(value):
    return inspect.isfunction(value) or inspect.ismethod(value)


def signature(function):
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(cls, exported):
    """The public members that a class does not simply inherit from another exported one."""
    inherited = {
        base for parent in cls.__mro__[1:] if parent in exported for base in parent.__mro__
    }
    names = {
        name
        for owner in cls.__mro__
        if owner not in inherited and owner.__module__.startswith("saemodels")
        for name in vars(owner)
    }
    # What a release listed stays listed when it moves to a parent.
    listed = re.findall(rf"^saemodels[.\w]*\.{cls.__name__}\.(\w+)", "\n".join(released()), re.M)
    names |= {name for name in listed if hasattr(cls, name)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}


def public_objects():
    modules = {name: importlib.import_module(name) for name in MODULES}
    found = {
        f"{path}.{name}": getattr(module, name)
        for path, module in modules.items()
        for name in module.__all__
    }
    exported = {value for value in found.values() if inspect.isclass(value)}
    seen = set()
    for name, value in found.items():
        yield name, value
        if inspect.isclass(value) and value not in seen:
            seen.add(value)
            yield from (
                (f"{name}.{member}", item) for member, item in members(value, exported).items()
            )


def interface():
    def described(value):
        if is_function(value) or (inspect.isclass(value) and not HANDED_OUT.search(value.__name__)):
            return signature(value)
        if isinstance(value, tuple) and value and all(isinstance(item, str) for item in value):
            return f" = {value}"
        return ""

    return [name + described(value) for name, value in public_objects()]


def test_the_interface_is_the_listed_one():
    assert interface() == LISTED.read_text().splitlines()


def released():
    """The interface of each release, which every later one must still serve."""
    files = sorted(LISTED.with_name("released").glob("*.txt"))
    return [line for file in files for line in file.read_text().splitlines()]


def parameters(text):
    """Those that can be given by position, and those by keyword alone, with their defaults."""
    found = ast.parse(f"def f{re.sub('<[^>]*>', '...', text)}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    return [
        [(a.arg, d and ast.unparse(d)) for a, d in zip(args, values, strict=True)]
        for args, values in ((found.args, defaults), (found.kwonlyargs, found.kw_defaults))
    ]


def test_every_released_call_still_works():
    today = {re.split("[( ]", line)[0]: line for line in interface()}
    for line in released():
        name = re.split("[( ]", line)[0]
        assert name in today
        old, new = line[len(name) :], today[name][len(name) :]
        if old.startswith("("):
            (positional, keywords), (now_positional, now_keywords) = map(parameters, (old, new))
            assert now_positional[: len(positional)] == positional, line
            assert set(keywords) <= {*now_keywords, *now_positional}, line
            added = {*now_keywords, *now_positional} - {*keywords, *positional}
            assert all(default is not None for _, default in added), line
        elif old:
            assert set(ast.literal_eval(old[3:])) <= set(ast.literal_eval(new[3:])), line


def test_public_functions_and_classes_are_documented():
    callables = {n: v for n, v in public_objects() if is_function(v) or inspect.isclass(v)}
    assert [name for name, value in callables.items() if not inspect.getdoc(value)] == []


@pytest.mark.parametrize(
    ("name", "default"),
    [("rng", None), ("n_jobs", 1), ("progress", None), ("ax", None), ("max_cv", None)],
)
def test_a_shared_option_is_a_keyword_with_one_default(name, default):
    # Hooks are handed a generator, and checks are repeatable by default.
    hooks = re.compile(r"\.(simulate|predict_area|diagnostics|check_model)")
    uses = {
        where: inspect.signature(value).parameters[name]
        for where, value in public_objects()
        if is_function(value)
        and not hooks.search(where)
        and name in inspect.signature(value).parameters
    }
    assert uses
    assert [
        where for where, p in uses.items() if (p.kind, p.default) != (p.KEYWORD_ONLY, default)
    ] == []


if __name__ == "__main__":
    LISTED.write_text("\n".join(interface()) + "\n")
