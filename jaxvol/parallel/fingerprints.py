"""Digests of data, settings and functions that are the same in every process."""

import dataclasses
import hashlib
import inspect
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.stored_names import CODE, MANIFEST

_NOT_THE_USERS = sys.stdlib_module_names | {"jaxvol", "jaxvol_kernels"}
_SETTINGS = (Real, str, bytes, tuple, list, dict, np.ndarray, property, staticmethod, NoneType)

Members = Callable[[Any], list[Any]]


class JobKey(NamedTuple):
    """What the results of a job depend on, by the names of its inputs.

    Attributes:
        digests: These never change between releases, and know the user's code by its source.
        identities: Closer digests of the inputs that have the user's code.
        settings: If that code is not traced, a digest of the attributes that it may read. A change
            is only a hint, since a counter changes too, and a file that it reads does not show.
        has_mended_default: Whether it relies on a default of jaxvol's that was another when
            checkpoints had no `tracer`.
        former_digests: What an earlier release wrote in place of some `digests`, for the same work
            asked for in a way that is gone.
    """

    digests: Mapping[str, str]
    identities: Mapping[str, str] = {}
    settings: str | None = None
    has_mended_default: bool = False
    former_digests: Mapping[str, str] = {}


def fingerprint(*things: Any) -> str:
    """Return a digest. A function counts with its source and the values that it refers to."""
    return _digest(things, _members)


def manifest(call: str, **inputs: list[Any]) -> dict[str, str]:
    """Return what identifies a checkpoint: the call's name, and a digest of each of its inputs."""
    return {"call": call, **{MANIFEST[name]: fingerprint(*x) for name, x in inputs.items()}}


def as_partial_of(function_name: str, *arguments: Any) -> list[Any]:
    """Return a value with the digest of `partial(function, *arguments)`, for a deleted function."""
    closure: list[Any] = []
    keywords: list[Any] = []
    return [[function_name, closure], arguments, keywords]


def users_identity(thing: Any) -> str | None:
    """Return a digest that knows models by their identity, or None if none is the user's."""
    identities = []

    def members(member: Any) -> list[Any]:
        # A model: this package knows no finance, and so not its class.
        if hasattr(type(member), "_identity"):
            identities.append(identity := dataclasses.replace(member)._identity)
            return [str(member), identity]
        return _members(member)

    digest = _digest((thing,), members)
    return digest if any(identities) else None


def settings_digest(thing: Any) -> str:
    """Return a digest that also sees into namespaces, classes and the user's modules."""
    return _digest((thing,), lambda member: [*_members(member), _settings(member)])


def _settings(thing: Any) -> object:
    """Return the values that `_members` passes over."""
    if isinstance(thing, SimpleNamespace | Namespace):
        return dict(sorted(vars(thing).items()))
    if isinstance(thing, property):
        return thing.fget
    if isinstance(thing, type) and _is_the_users(thing):
        public = ((name, x) for name, x in vars(thing).items() if not name.startswith("_"))
        return {name: x for name, x in public if isinstance(x, _SETTINGS)}
    if isinstance(thing, FunctionType) and _is_the_users(thing):
        names = sorted(_names_in(thing.__code__))
        referenced = [*map(thing.__globals__.get, names), *map(_content, thing.__closure__ or ())]
        modules = [
            x for x in referenced if isinstance(x, ModuleType) and _is_users_module(x.__name__)
        ]
        return [{name: vars(x)[name] for name in names if name in vars(x)} for x in modules]
    return None


def _digest(things: tuple[Any, ...], members_of: Members) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(things, (), members_of):
        digest.update(f"{piece}\0".encode(errors="replace") if isinstance(piece, str) else piece)
    return digest.hexdigest()


def _pieces(thing: Any, within: tuple[int, ...], members_of: Members) -> Iterator[Any]:
    if thing is None or isinstance(thing, str | bytes | bool | PurePath):
        yield str(thing)
    elif isinstance(thing, Real):
        yield repr(int(thing) if float(thing).is_integer() else float(thing))  # type: ignore[call-overload]
    elif isinstance(thing, np.ndarray) and thing.dtype != object:
        yield f"{thing.dtype.str}{thing.shape}"
        yield np.ascontiguousarray(thing).reshape(-1).view(np.uint8)
    elif id(thing) not in within:
        for member in (members := members_of(thing)):
            yield from _pieces(member, (*within, id(thing)), members_of)
        yield f"/{len(members)}"


def _members(thing: Any) -> list[Any]:
    if isinstance(thing, pd.DatetimeIndex):
        return [thing.to_numpy(dtype="M8[us]")]
    if isinstance(thing, pd.Index | np.ndarray):
        return ["\0".join(map(str, thing))]
    if isinstance(thing, pd.Series | pd.DataFrame):
        return [*thing.axes, thing.to_numpy()]
    if isinstance(thing, Mapping):
        return [list(pair) for pair in thing.items()]
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(map(fingerprint, thing))
    if isinstance(thing, partial):
        return [thing.func, thing.args, sorted(thing.keywords.items())]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, FunctionType | type | ModuleType):
        return _of_code(thing)
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if dataclasses.is_dataclass(thing):
        # Fields at their defaults are left out, so that a release may add more.
        pairs = ((field, getattr(thing, field.name)) for field in dataclasses.fields(thing))
        stated = {f.name: x for f, x in pairs if not (x is f.default or _same_scalar(x, f.default))}
        return [type(thing), stated]
    if hasattr(thing, "__array__"):
        return [np.asarray(thing)]
    # The state of a library's object, such as a logger or a generator, changes from run to run.
    state = getattr(thing, "__dict__", None) if _is_the_users(type(thing)) else None
    frozen = [getattr(thing, name, None) for name in ("__name__", "__wrapped__", "args", "kwds")]
    return [type(thing), state, *frozen, str(thing) if hasattr(thing, "isoformat") else None]


def _same_scalar(a: Any, b: Any) -> bool:
    return isinstance(a, Real | str) and isinstance(b, Real | str) and a == b


def _of_code(thing: Any) -> list[Any]:
    """A library's function is known by its name and closure, so that an upgrade changes nothing."""
    if isinstance(thing, ModuleType):
        return [thing.__name__]
    closure = [_content(cell) for cell in getattr(thing, "__closure__", None) or ()]
    if not _is_the_users(thing):
        ours = str(thing.__module__).startswith("jaxvol.")
        return [CODE.get(thing.__name__, thing.__name__) if ours else thing.__name__, closure]
    if isinstance(thing, type):
        methods = {name: x for name, x in vars(thing).items() if isinstance(x, FunctionType)}
        written = {name: x for name, x in methods.items() if not name.startswith("__")}
        return [thing.__name__, thing.__bases__, written, methods.get("__call__")]
    try:
        # The source of a lambda is its whole line, which it may share with others.
        code = thing.__code__ if thing.__name__ == "<lambda>" else inspect.getsource(thing)
    except (OSError, SyntaxError):
        code = thing.__code__
    names = sorted(_names_in(thing.__code__) & thing.__globals__.keys())
    used = {name: thing.__globals__[name] for name in names}
    return [code, thing.__defaults__, thing.__kwdefaults__, closure, used]


def _content(cell: Any) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_the_users(thing: Any) -> bool:
    return _is_users_module(thing.__module__ or "")


def _is_users_module(name: str) -> bool:
    package = name.partition(".")[0]
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    installed = "site-packages" in path or "dist-packages" in path
    return package == "__main__" or not (installed or package in _NOT_THE_USERS)
