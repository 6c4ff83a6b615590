"""Every public name has a docstring that is enough to use it, and the reference is made of them."""

import ast
import doctest
import importlib.metadata
import importlib.util
import inspect
import math
import re
from functools import cached_property
from operator import attrgetter

import griffe
import pytest
from helpers import ROOT

import shufflevr

PAGE = (ROOT / "docs/reference.md").read_text("utf-8")
SET_UP = PAGE.split("```")[1].removeprefix("python")
PUBLIC = {name: attrgetter(name)(shufflevr) for name in re.findall(r"^### (.*)", PAGE, re.M)}
NOT_BUILT_BY_USERS = ("Result", "Study", "InputError", "Interrupted", "ShufflevrWarning")
NEEDS = {"from_torch": "torch", "theory.worst_case": "PEPit"}


def entries(name):
    """Yield a name, and then those of its members that have an example of their own."""
    yield name, (thing := PUBLIC[name])
    is_a_built_in_problem = name in re.findall(
        r"\w+", PAGE.split("## Problems")[1].split("\n## ")[0]
    )
    if not inspect.isclass(thing) or is_a_built_in_problem:
        return
    for kind in (each for each in thing.__mro__ if each is thing or each not in PUBLIC.values()):
        for member, value in vars(kind).items():
            value = value.func if isinstance(value, cached_property) else value
            if member[0] != "_" and ">>>" in (value.__doc__ or ""):
                yield f"{name}.{member}", getattr(thing, member)


def parameters(name, thing):
    if name in NOT_BUILT_BY_USERS or not callable(thing):
        return []
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def sections(thing):
    return griffe.Docstring(inspect.getdoc(thing) or "").parse("google", warnings=False)


def states_its_default(text, default):
    if default is inspect.Parameter.empty:
        return True
    text = " ".join(text.split())
    if isinstance(default, str):
        return (
            f'Default "{default}"' in text
            or f'"{default}", the default' in text
            or (f'"{default}" is the default' in text)
        )
    if default in (math.inf, -math.inf):
        return "infinity" in text
    stated = re.search(r"(?:Default|The default,) (\S+?)[.,](?: |$)", text)
    return bool(stated) and ast.literal_eval(stated[1]) == default


def test_the_reference_has_every_public_name():
    assert {name.partition(".")[0] for name in PUBLIC} == set(shufflevr.__all__)
    for module in ("terms", "methods", "theory"):
        assert {f"{module}.{name}" for name in getattr(shufflevr, module).__all__} <= set(PUBLIC)


def test_the_version_is_the_packages():
    assert shufflevr.__version__ == importlib.metadata.version("shufflevr")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_each_argument_with_its_default_and_an_example(name):
    for own_name, thing in entries(name):
        found = {section.kind.value: section.value for section in sections(thing)}
        described = {each.name.strip("*"): each.description for each in found.get("parameters", [])}
        given = parameters(own_name, thing)
        if described:
            assert list(described) == [each.name for each in given], own_name
            for each in given:
                assert states_its_default(described[each.name], each.default), (own_name, each)
        else:  # a short docstring names them in its sentences
            named = {"w", "problem", *re.findall(r"\w+", found["text"])}
            assert {each.name for each in given} <= named, own_name
        assert "examples" in found, own_name


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_no_method_lacks_a_docstring_and_no_signature_has_a_private_field(name):
    for member, function in inspect.getmembers(PUBLIC[name], inspect.isfunction):
        assert member[0] == "_" or inspect.getdoc(function), member
    if name not in ("InputError", "ShufflevrWarning"):
        assert not any(each[0] == "_" for each in inspect.signature(PUBLIC[name]).parameters)


def test_a_built_in_method_states_its_name_source_and_cost():
    for name, kind in shufflevr.methods.BY_NAME.items():
        assert all(words in kind.__doc__ for words in (f"`{name}`", "Source:", "Cost:"))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_examples_print_what_they_show(name, tmp_path, monkeypatch):
    if name in NEEDS and not importlib.util.find_spec(NEEDS[name]):
        pytest.skip(f"needs {NEEDS[name]}")
    monkeypatch.chdir(tmp_path)
    names, report = {"__name__": "example"}, []
    exec(SET_UP, names)
    text = "\n\n".join(inspect.getdoc(thing) for _, thing in entries(name))
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert tried and not failed, "".join(report)
