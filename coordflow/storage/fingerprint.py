"""A digest of a value or a function that is the same from one process to the next.

Pickles will not do: they name a function without its code, and equal values may pickle differently.
"""

from __future__ import annotations

import dataclasses
import dis
import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
# From Python 3.14 these give a class's annotations, and can reach the number of its first line.
_ANNOTATORS = ("__annotate__", "__annotate_func__")


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


def _is_installed(file: str | None) -> bool:
    return file is not None and os.path.realpath(file).startswith(_library_folders())


def _is_library(module: str | None) -> bool:
    """Whether a module is installed code, which its name identifies, rather than the user's."""
    top = (module or "").partition(".")[0]
    if top == "coordflow" or top in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return top != "__main__" and _is_installed(file)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _without_first_line(body: CodeType) -> list[tuple[str, Any]]:
    """The steps of a class's body, but for the one that loads its line number for it to store."""
    steps = [(s.opname, s.argval) for s in dis.get_instructions(body)]
    return [
        step
        for step, then in pairwise([*steps, ("", None)])
        if then != ("STORE_NAME", "__firstlineno__")
    ]


def _closure(function: FunctionType) -> dict[str, Any]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            variables[name] = cell.cell_contents
    return variables


def _own_source(module: str) -> bytes | None:
    """The text of a module of the user's that a function imports only when it is called."""
    with suppress(ImportError, OSError, ValueError):
        top = importlib.util.find_spec(module.partition(".")[0])
        if top and top.name != "coordflow" and not _is_installed(top.origin):
            spec = importlib.util.find_spec(module)
            return Path(spec.origin).read_bytes() if spec and spec.origin else None
    return None


class _Digester:
    def __init__(self) -> None:
        # The values are kept so that no id is used twice.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._strict = True

    def __call__(self, value: Any) -> str:
        if type(value) in (np.float64, np.int64, np.bool_, np.str_):
            value = value.item()
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"cycle {len(self._seen)}"
            text = repr([type(value).__qualname__, *self._parts(value)])
            self._seen[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._seen[id(value)][1]

    def _surroundings(self, items: Iterable[tuple[str, Any]]) -> list[tuple[str, str]]:
        """What code can reach. A lock or an open file there counts by its class alone."""
        strict, self._strict = self._strict, False
        parts = [(name, self(value)) for name, value in sorted(items, key=lambda item: item[0])]
        self._strict = strict
        return parts

    def _function(self, function: FunctionType) -> list[Any]:
        code, reach = function.__code__, _closure(function)
        steps = list(_instructions(code))
        for name in {s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}:
            if name in function.__globals__:
                reach[name] = function.__globals__[name]
        attributes = {s.argval for s in steps if s.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        paths: list[Any] = [(name, value, ()) for name, value in reach.items()]
        while paths:
            name, module, above = paths.pop()
            if isinstance(module, ModuleType) and not (
                _is_library(module.__name__) or module in above
            ):
                for key in attributes & vars(module).keys():
                    reach[f"{name}.{key}"] = vars(module)[key]
                    paths.append((f"{name}.{key}", vars(module)[key], (*above, module)))
        imports = sorted({s.argval for s in steps if s.opname == "IMPORT_NAME"})
        reach |= {f"import {name}": _own_source(name) for name in imports}
        defaults = function.__defaults__, function.__kwdefaults__
        return [self(code), self(defaults), self._surroundings(reach.items())]

    def _definition(self, value: Any) -> list[Any]:
        name = [value.__module__, value.__qualname__]
        if isinstance(value, FunctionType):
            if not _is_library(value.__globals__.get("__name__")):
                return self._function(value)
            if hasattr(value, "__wrapped__") and _is_library(value.__module__):
                return name
            # A library's decorator or factory makes many functions of one name.
            return [*name, self._surroundings(_closure(value).items())]
        if _is_library(value.__module__):
            return name
        members = [
            (key, member)
            for key, member in vars(value).items()
            if key not in _ANNOTATORS
            and (isinstance(member, FunctionType) or not key.startswith(("__", "_abc_")))
        ]
        return [value.__qualname__, self(value.__bases__), self._surroundings(members)]

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return [self(item) for item in value]
        if type(value) is dict:
            return [(self(key), self(item)) for key, item in value.items()]
        if type(value) in (set, frozenset):
            return sorted(self(item) for item in value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        if isinstance(value, CodeType):
            if "__firstlineno__" in value.co_names:
                return [value.co_exceptiontable, self(_without_first_line(value))]
            names = value.co_names, value.co_varnames, value.co_argcount, value.co_kwonlyargcount
            return [value.co_code, value.co_exceptiontable, names, self(value.co_consts)]
        if isinstance(value, FunctionType | type):
            return self._definition(value)
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, staticmethod | classmethod):
            return [self(value.__func__)]
        if isinstance(value, property | cached_property):
            return [self(value.fget if isinstance(value, property) else value.func)]
        if hasattr(value, "__self__") and hasattr(value, "__func__"):
            return [self(value.__self__), self(value.__func__)]
        if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
            # What an object has cached so far says nothing about which object it is.
            kind = type(value)
            state = {
                name: item
                for name, item in vars(value).items()
                if not isinstance(getattr(kind, name, None), cached_property)
            }
            return [self(kind), self(state)]
        return self._reduced(value)

    def _reduced(self, value: Any) -> list[Any]:
        """Any other object, by what pickle would rebuild it from."""
        if isinstance(value, np.ufunc):
            return [value.__name__]
        try:
            recipe = value.__reduce_ex__(4)
        except Exception as error:
            if not self._strict:
                return []
            raise TypeError(f"a {type(value).__name__} cannot be pickled") from error
        if isinstance(recipe, str):
            wrapped = getattr(value, "__wrapped__", None)
            return [getattr(value, "__module__", None), recipe, self(wrapped)]
        return [self(list(part) if isinstance(part, Iterator) else part) for part in recipe]


def fingerprint(value: Any) -> str:
    """64 hexadecimal digits that differ for values that differ.

    A function of the user's counts with its code, its defaults, and the variables, functions and
    classes that it names. Installed code counts by name. Files that code reads do not count.
    """
    try:
        return hashlib.sha256(_Digester()(value).encode()).hexdigest()
    except RecursionError:
        raise TypeError("an object is nested too deeply") from None
