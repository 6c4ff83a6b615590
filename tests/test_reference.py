"""Every public name has a docstring that is enough to use it, and the reference is made of them."""

import ast
import doctest
import importlib.metadata
import importlib.util
import inspect
import math
import re
import runpy
from types import SimpleNamespace

import pytest
from helpers import ROOT

import shufflevr

tool = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/make_reference.py")))
PUBLIC = {name: thing for group in tool.groups().values() for name, thing in group.items()}
NEEDS = {"from_torch": "torch", "theory.worst_case": "PEPit"}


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


def test_the_reference_is_up_to_date():
    assert tool.PAGE.read_text("utf-8") == tool.page(), "Run: python docs/make_reference.py"


def test_the_reference_has_every_public_name():
    assert {name.partition(".")[0] for name in PUBLIC} == set(shufflevr.__all__)


def test_the_version_is_the_packages():
    assert shufflevr.__version__ == importlib.metadata.version("shufflevr")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_each_argument_with_its_default_and_an_example(name):
    for own_name, thing in tool.entries(name, PUBLIC[name]):
        found = {section.kind.value: section.value for section in tool.sections(thing)}
        described = {each.name.strip("*"): each.description for each in found.get("parameters", [])}
        given = tool.parameters(own_name, thing) or []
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
    exec(tool.SET_UP, names)
    text = "\n\n".join(inspect.getdoc(thing) for _, thing in tool.entries(name, PUBLIC[name]))
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert tried and not failed, "".join(report)
