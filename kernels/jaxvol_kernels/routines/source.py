"""The syntax tree of a function, from a file that may have changed since it was imported."""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any


def definition_of(function: Any) -> ast.FunctionDef:
    """Return the definition that compiles to the function's code, wherever in its file it is."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    for compiled, definition in _definitions(text):
        if compiled.replace(co_firstlineno=code.co_firstlineno) == code:
            return definition
    raise RuntimeError(
        f"{function.__name__} cannot be compiled, because its source in {code.co_filename} is "
        "missing or has changed since it was imported, as in an upgrade. Restart Python."
    )


@lru_cache(maxsize=64)
def _definitions(text: str) -> list[tuple[CodeType, ast.FunctionDef]]:
    try:
        tree = ast.parse(text)
        module = compile(tree, "<source>", "exec", dont_inherit=True)
    except SyntaxError:
        return []
    by_place = {
        (node.name, min([node.lineno, *(each.lineno for each in node.decorator_list)])): node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    }
    places = ((code, (code.co_name, code.co_firstlineno)) for code in _nested(module))
    return [(code, by_place[place]) for code, place in places if place in by_place]


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)
