"""Carries an exception to the caller as itself, or at the least with its name, message and stack."""

import builtins
import linecache
import os
import pickle
import re
import traceback
from contextlib import suppress
from typing import Any

import cloudpickle

from ._errors import MISSING_MODULE, RemoteError


class RemoteTraceback(Exception):
    """The cause of every remote exception, so that its stack is printed with the caller's."""

    __module__ = "skylift"


def _pickled(value: object) -> bytes | None:
    try:
        data: bytes = cloudpickle.dumps(value)
    except Exception:
        return None
    return data


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return "<its message cannot be shown>"


def describe(error: BaseException, node: int) -> dict[str, Any]:
    stack = error.__traceback__
    while stack and stack.tb_frame.f_code.co_filename.startswith(f"skylift{os.sep}"):
        stack = stack.tb_next
    kind = type(error)
    lines = "".join(traceback.format_exception(kind, error, stack)).rstrip()
    if kind is ModuleNotFoundError and MISSING_MODULE not in lines:
        lines += f"\n{MISSING_MODULE}"
    return {
        "name": kind.__name__,
        "module": kind.__module__,
        "base": next(base.__name__ for base in kind.__mro__ if base.__module__ == "builtins"),
        "message": _text(error),
        "stack": f"on node {node}\n{lines}",
        "whole": _pickled(error),
        "kind": _pickled(kind),
        "args": _pickled(error.args),
        "fields": {name: _pickled(value) for name, value in vars(error).items()},
    }


def _without_constructor(kind: type[BaseException], description: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    # Some exceptions are frozen data classes.
    BaseException.__setattr__(error, "args", (description["message"],))
    with suppress(Exception):
        BaseException.__setattr__(error, "args", pickle.loads(description["args"]))
    for name, data in description["fields"].items():
        with suppress(Exception):
            vars(error)[name] = pickle.loads(data)
    return error


def _best_copy(description: dict[str, Any]) -> BaseException:
    name, message = description["name"], description["message"]
    # Unpickling calls the constructor with `args`, which many classes refuse or make another message of.
    with suppress(Exception):
        error: BaseException = pickle.loads(description["whole"])
        if type(error).__name__ == name and _text(error) == message:
            return error
    body = {"__module__": description["module"], "__str__": lambda _: message}
    with suppress(Exception):
        kind = pickle.loads(description["kind"])
        error = _without_constructor(kind, description)
        return error if _text(error) == message else _without_constructor(type(name, (kind,), body), description)
    with suppress(Exception):
        return _without_constructor(
            type(name, (RemoteError, getattr(builtins, description["base"])), body), description
        )
    return _without_constructor(type(name, (RemoteError,), body), description)


def _with_source(stack: str) -> str:
    """The node has neither the caller's script nor a notebook's cells."""

    def fill(frame: re.Match[str]) -> str:
        line = linecache.getline(frame[1], int(frame[2])).strip()
        return f"{frame[0]}    {line}\n" if line else frame[0]

    return re.sub(r'(?m)^  File "(.*)", line (\d+), in .*\n(?!    )', fill, stack)


def rebuild(description: dict[str, Any]) -> BaseException:
    error = _best_copy(description)
    BaseException.__setattr__(error, "__cause__", RemoteTraceback(_with_source(description["stack"])))
    return error
