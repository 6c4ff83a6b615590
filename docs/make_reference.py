"""Write reference.md from the docstrings, which griffe reads: python docs/make_reference.py"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import griffe

import shufflevr

PAGE = Path(__file__).with_name("reference.md")
_INTRODUCTION = """# API reference

These names are the public interface, and `help()` shows the same text. Other modules may change.
For a guided start, read [the Python API](api.md). The [glossary](glossary.md) explains P, kernels,
bundles and our other terms, and [Reports](reports.md#keys) lists the keys of a report. This page is
made from the docstrings, by `python docs/make_reference.py`.

A `Vector` is a NumPy array of float64, and `Indices` is one of whole numbers. A `Matrix` is a
two-dimensional array or a SciPy sparse matrix. A `Step` is a number or a text, `Keys` is a dict by
name, a `Measure` is a function, and a `ClassWeight` is a text, a dict or None. The examples assume
these lines:
"""
SET_UP = """import numpy as np
import shufflevr

X, y = shufflevr.load_data("digits")
problem = shufflevr.Logistic(X, y)
w = np.zeros(problem.d)
"""
_GROUPS = {
    "Running": (
        "solve Result compare Study run config_dir plot load load_data InputError Interrupted "
        "ShufflevrWarning"
    ),
    "Problems": "Logistic LeastSquares Multinomial NonconvexLogistic MLP from_gradients from_torch",
    "Parts of your own": "Method Solver Sampler FiniteSum LinearModel Optimum ProximalTerm",
}
_MODULES = {"Terms": "terms", "Methods": "methods", "Theory": "theory"}
_NOT_BUILT_BY_USERS = ("Result", "Study", "InputError", "Interrupted", "ShufflevrWarning")


def groups() -> dict[str, dict[str, Any]]:
    """Return the public classes and functions by group, under their names within shufflevr."""
    found = {
        title: {name: getattr(shufflevr, name) for name in names.split()}
        for title, names in _GROUPS.items()
    }
    for title, name in _MODULES.items():
        module = getattr(shufflevr, name)
        found[title] = {f"{name}.{each}": getattr(module, each) for each in module.__all__}
    return found


def entries(name: str, thing: Any) -> Iterator[tuple[str, Any]]:
    """Yield a name, and then those of its members that have an example of their own."""
    yield name, thing
    if not inspect.isclass(thing) or name in _GROUPS["Problems"].split():
        return
    public = {each for group in groups().values() for each in group.values()}
    for kind in (each for each in thing.__mro__ if each is thing or each not in public):
        for member, value in vars(kind).items():
            value = value.func if isinstance(value, cached_property) else value
            if member[0] != "_" and ">>>" in (value.__doc__ or ""):
                yield f"{name}.{member}", getattr(thing, member)


def parameters(name: str, thing: Any) -> list[inspect.Parameter] | None:
    """Return None for what a user never calls."""
    if name in _NOT_BUILT_BY_USERS or not callable(thing):
        return None
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def sections(thing: Any) -> list[Any]:
    return griffe.Docstring(inspect.getdoc(thing) or "").parse(
        "google", warnings=False, returns_multiple_items=False, returns_named_value=False
    )


def _signature(name: str, given: list[inspect.Parameter]) -> str:
    words = []
    for each in given:
        if each.kind is each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        text = inspect.formatannotation(each.annotation).replace("'", "")
        star = "**" if each.kind is each.VAR_KEYWORD else ""
        default = "" if each.default is each.empty else f" = {each.default!r}"
        words.append(f"{star}{each.name}: {text}{default}")
    line = f"{name}({', '.join(words)})"
    return (
        line if len(line) <= 100 else "\n    ".join([f"{name}(", *(f"{w}," for w in words)]) + "\n)"
    )


def _prose(text: str) -> str:
    """Keep Markdown from reading a formula's stars and underscores, outside of code."""

    def escaped(paragraph: str) -> str:
        if paragraph.startswith("    "):
            return f"```text\n{inspect.cleandoc(chr(10) + paragraph)}\n```"
        return re.sub(r"(`.*?`)|(\*|(?<!\w)_)", lambda m: m[1] or f"\\{m[2]}", paragraph)

    return "\n\n".join(map(escaped, text.split("\n\n")))


def _in_markdown(section: Any) -> str:
    kind = section.kind.value
    if kind == "text":
        return _prose(section.value)
    if kind == "examples":
        return "```pycon\n" + "\n".join(text for _, text in section.value) + "\n```"
    described = [(item.name, _prose(" ".join(item.description.split()))) for item in section.value]
    if kind == "returns":
        return f"**Returns:** {described[0][1]}"
    title = {"parameters": "Arguments", "attributes": "Attributes"}[kind]
    return f"**{title}:**\n\n" + "\n".join(f"- `{name}`: {text}" for name, text in described)


def _anchor(name: str) -> str:
    is_second = name == "theory.constants"  # after theory.Constants, as anchors have no case
    return name.lower().replace(".", "") + ("-1" if is_second else "")


def page() -> str:
    parts = [_INTRODUCTION, f"```python\n{SET_UP}```"]
    contents = ["| Group | Names |", "| --- | --- |"]
    for title, group in groups().items():
        links = (f"[`{name.rpartition('.')[2]}`](#{_anchor(name)})" for name in group)
        contents.append(f"| {title} | {', '.join(links)} |")
    parts.append("\n".join(contents))
    for title, group in groups().items():
        parts.append(f"## {title}")
        for name, thing in group.items():
            for own_name, each in entries(name, thing):
                parts.append(f"{'###' if own_name == name else '####'} {own_name}")
                if given := parameters(own_name, each):
                    parts.append(f"```py\n{_signature(own_name, given)}\n```")
                parts += map(_in_markdown, sections(each))
    return "\n\n".join(part.strip() for part in parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
