"""Write docs/api.md from the docstrings of the public names: `make docs`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxvol as jv

PAGE = Path(__file__).with_name("api.md")

_NAMESPACES = {
    "jv.functional": jv.functional,
    "jv.risk": jv.risk,
    "jv.breaks": jv.breaks,
    "jv.qar": jv.qar,
    "jv.realised": jv.realised,
}
_INTRODUCTION = """# API reference

`make docs` writes this page from the docstrings. Names are given as after `import jaxvol as jv`."""
_SECTION = re.compile(
    r"^(Args|Attributes|Returns|Raises|Examples):\n((?: {4}.*\n?)+)", re.MULTILINE
)
_WIDTH = 100
# The members of these classes come in three groups: to override, to call, and all others.
_OVERRIDDEN: dict[type, str] = {
    jv.Model: "",
    jv.Variance: """parameters update initial variance persistence long_run_variance expected_update
        rescale positivity starts observe measurement_density draw_inputs anticipate shape
        quasi_log_density log_prior""",
    jv.Distribution: "parameters log_density starts sample log_prior",
}
_CALLED: dict[type, str] = {
    jv.Model: "parse param_names parameters",
    jv.Distribution: """density score cdf quantile tail_mean partial_mean kurtosis bowley_skewness
        moors_kurtosis""",
}
_GROUPS = (
    "**To override** in [your own part](writing-a-model.md).",
    "**To call.**",
    "**Other members**, which jaxvol and its built-in parts use. They stay, but you need none.",
)


def reference() -> str:
    """Return the page. It shows no annotations, whose text depends on Python's version."""
    public = _public(jv)
    parts = {name: thing for name, thing in public.items() if _is_model(thing)}
    warnings = {name: thing for name, thing in public.items() if _is_warning(thing)}
    functions = {name: thing for name, thing in public.items() if inspect.isfunction(thing)}
    others = {name: public[name] for name in public if name not in parts | warnings | functions}
    groups = [
        ("Functions", "jv", functions),
        ("Results and designs", "jv", others),
        ("Models", "jv", parts),
        *((prefix, prefix, _public(module)) for prefix, module in _NAMESPACES.items()),
        ("Warnings", "jv", warnings),
    ]
    contents = (f"- [{title}](#{_anchor(title)})" for title, _, _ in groups)
    blocks = [_INTRODUCTION, "\n".join(contents)]
    for title, prefix, things in groups:
        blocks.append(f"## {title}")
        for name, thing in things.items():
            blocks.extend(_entry(f"{prefix}.{name}", thing))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _public(module: ModuleType) -> dict[str, Any]:
    things = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return {name: thing for name, thing in things.items() if not inspect.ismodule(thing)}


def _is_model(thing: Any) -> bool:
    return thing.__module__.startswith("jaxvol.models")


def _is_warning(thing: Any) -> bool:
    return inspect.isclass(thing) and issubclass(thing, Warning)


def _anchor(title: str) -> str:
    return title.lower().replace(".", "").replace(" ", "-")


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}`"
    base = thing in (jv.Variance, jv.Distribution)
    # Results come from functions, so their constructors are not public.
    if inspect.isfunction(thing) or thing is jv.Design or (_is_model(thing) and not base):
        yield _call(name, thing)
    yield _prose(thing)
    # The built-in parts have the members of their bases.
    if inspect.isclass(thing) and (base or thing is jv.Model or not _is_model(thing)):
        yield from _members(thing)


def _members(owner: type) -> Iterator[str]:
    ours = [base for base in owner.__mro__ if base.__module__.startswith("jaxvol")]
    fields = {name for base in ours for name in inspect.get_annotations(base) if name[0] != "_"}
    if fields and not _is_model(owner):
        yield "Fields: " + ", ".join(f"`{name}`" for name in sorted(fields)) + "."
    names = sorted({name for base in ours for name in vars(base) if name[0] != "_"} - fields)
    overridden, called = _OVERRIDDEN.get(owner, "").split(), _CALLED.get(owner, "").split()
    others = [name for name in names if name not in (*overridden, *called)]
    for heading, group in zip(_GROUPS, (overridden, called, others), strict=True):
        if group and owner in _OVERRIDDEN:
            yield heading
        for name in group:
            yield from _member(owner, name)


def _member(owner: type, name: str) -> Iterator[str]:
    member, title = getattr(owner, name), f"{owner.__name__}.{name}"
    if getattr(member, "__module__", "").startswith("sklearn"):  # It adds methods to subclasses.
        return
    if inspect.isfunction(member) or inspect.ismethod(member):
        yield from (f"#### `{title}`", _call(name, member), _prose(member))
    elif isinstance(member, property | cached_property):
        yield from (f"#### `{title}`", _prose(member))


def _call(name: str, thing: Any) -> str:
    given = inspect.signature(thing).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    first, *words = f"{name}{inspect.Signature(bare)}".split(" ")
    lines = [first]
    for word in words:
        if len(lines[-1]) + len(word) >= _WIDTH:
            lines.append("   ")
        lines[-1] += f" {word}"
    return "\n".join(["```text", *lines, "```"])


def _prose(thing: Any) -> str:
    text = _SECTION.sub(_section, inspect.getdoc(thing) or "")
    return re.sub(r"^(>>> .*(?:\n.+)*)", r"```pycon\n\1\n```", text, flags=re.MULTILINE).strip()


def _section(match: re.Match[str]) -> str:
    heading, body = match[1], textwrap.dedent(match[2])
    if heading == "Examples":
        return body
    if heading == "Returns":
        return f"Returns: {body}"
    items = re.sub(r"^(\S[^:]*):", r"- `\1`:", body, flags=re.MULTILINE)
    items = re.sub(r"^ +", "  ", items, flags=re.MULTILINE)
    return f"Raises:\n\n{items}" if heading == "Raises" else items


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
