"""Functions as workers get them. Each is sent once, and again when it, or anything that it refers to, has changed."""

import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from ._errors import SkyliftError
from ._modules import Manifest, OwnModules
from ._payload import PLAIN_TYPES, pickled

_MAX_REMEMBERED = 64
_MISSING = object()
_Binding = tuple[Callable[..., object], tuple[object, ...], object]


class Definition:
    def __init__(self, code: bytes, manifest: Manifest, plugins: bytes) -> None:
        self.digest = (len(code), hash(code))
        self.manifest = manifest
        self.body = pickle.dumps((manifest, plugins, code))
        #: How to look up each thing that the function refers to, and what that gave. None if one can change in place.
        self.bindings: list[_Binding] | None = None

    def is_current(self) -> bool:
        if self.bindings is None:
            return False
        for look_up, where, found in self.bindings:
            if look_up(*where) is not found:
                return False
        return True


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_importable(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    if module is None or module.__name__ in ("__main__", *cloudpickle.list_registry_pickle_by_value()):
        return False
    return getattr(module, getattr(value, "__qualname__", ""), None) is value


def _cell(cell: Any) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return _MISSING


def _bindings(function: object) -> list[_Binding] | None:
    bindings: list[_Binding] = []
    pending, seen = [function], set()
    while pending:
        value = pending.pop()
        if type(value) in PLAIN_TYPES or value is _MISSING or id(value) in seen or isinstance(value, ModuleType):
            continue
        seen.add(id(value))
        if isinstance(value, type | FunctionType | BuiltinFunctionType) and _is_importable(value):
            continue
        if isinstance(value, tuple | frozenset):
            pending += value
        elif isinstance(value, FunctionType) and not vars(value):
            ways: list[tuple[Callable[..., object], tuple[object, ...]]] = [
                *((value.__globals__.get, (name, _MISSING)) for name in set(_names(value.__code__))),
                *((_cell, (cell,)) for cell in value.__closure__ or ()),
                (getattr, (value, "__defaults__")),
            ]
            found = [(look_up, where, look_up(*where)) for look_up, where in ways]
            pending += [*(binding[2] for binding in found), *(value.__kwdefaults__ or {}).values()]
            bindings += [*found, (getattr, (value, "__code__"), value.__code__)]
        else:
            return None
    return bindings


class Definitions:
    def __init__(self, plugins: Sequence[object]) -> None:
        self._plugins = pickled(list(plugins)) if plugins else b""
        self._modules = OwnModules()
        self._known: dict[int, tuple[object, Definition]] = {}

    def of(self, function: object) -> Definition:
        manifest = self._modules.manifest()
        _, known = self._known.get(id(function), (None, None))
        if known and known.manifest is manifest and known.is_current():
            return known
        try:
            code = pickled(function)
        except Exception as error:
            name = getattr(function, "__name__", "The function")
            raise SkyliftError(
                f"{name} refers to something that cannot be sent: {error}. Make that inside the function."
            ) from None
        if not (known and known.manifest is manifest and known.digest == (len(code), hash(code))):
            known = Definition(code, manifest, self._plugins)
        known.bindings = _bindings(function)
        if len(self._known) >= _MAX_REMEMBERED:
            self._known.clear()
        self._known[id(function)] = (function, known)
        return known
