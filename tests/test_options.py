"""Every optional argument of every export is given in some test, so that a new one cannot go untried."""

import ast
import collections
import enum
import inspect
from pathlib import Path

import pytest

import jaxbacklund as jb

# Users build these. The other classes are results, whose fields are no options.
BUILT = ("Star", "Spot", "Response")


def optional_arguments():
    """Return the function's name, the argument's name and its position, if it has one, for each."""
    exports = {name: getattr(module, name) for module in (jb, jb.eos) for name in module.__all__}
    functions = {name: x for name, x in exports.items() if inspect.isfunction(x) or name in BUILT}
    for name, kind in exports.items():
        if inspect.isclass(kind) and not issubclass(kind, enum.Enum | Exception):
            members = inspect.getmembers(kind, lambda x: inspect.isfunction(x) or inspect.ismethod(x))
            functions |= {f"{name}.{key}": member for key, member in members if not key.startswith("_")}
    for name, function in functions.items():
        parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
        for position, p in enumerate(parameters):
            if p.default is not p.empty:
                yield name, p.name, None if p.kind is p.KEYWORD_ONLY else position


def last_name(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def names_within(node):
    """Return the keywords and the strings in a piece of code, which are what a `**` there can pass."""
    strings = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant) and isinstance(x.value, str)}
    return strings | {x.arg for x in ast.walk(node) if isinstance(x, ast.keyword)}


def given_arguments(sources):
    """Return, for the name of each function that the sources call, the keywords and positions that they give."""
    given = collections.defaultdict(set)
    for tree in map(ast.parse, sources):
        names = names_within(tree)
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            function, *arguments = call.args if last_name(call.func) == "partial" else [call.func, *call.args]
            keywords = {keyword.arg for keyword in call.keywords}
            given[last_name(function)] |= keywords | set(range(len(arguments))) | (names if None in keywords else set())
    return given


def test_every_optional_argument_is_given_in_some_test():
    given = given_arguments(path.read_text("utf-8") for path in Path(__file__).parent.rglob("*.py"))
    untried = [
        f"{name}({argument}=)"
        for name, argument, position in optional_arguments()
        if not given[name.split(".")[-1]] & ({argument, position} - {None})
    ]
    assert not untried, "Test that each of these is used or refused, and changes only what its docstring says."


@pytest.mark.parametrize(
    ("source", "expected"),
    [("jb.f(1, a=2); g(b=3)", {0, "a"}), ("partial(f, a=2)", {"a"}), ("x = {'c': 1}; f(**x)", {"c", None})],
)
def test_the_search_tells_one_function_s_arguments_from_another_s(source, expected):
    assert given_arguments([source])["f"] == expected
