"""`skylift run SCRIPT`: imports the script, and calls its entrypoint with the flags as arguments."""

import argparse
import enum
import inspect
import os
import sys
import traceback
import types
import typing
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

import cloudpickle

from ._app import App
from ._errors import SkyliftError

_MODULE = "skylift_script"
#: Skylift's own flags, each with its setting. After the script's name, the entrypoint's of the same name win.
_OWN_FLAGS = {"infra": "infra", "cluster": "cluster", "gpus": "accelerators", "outputs_dir": "outputs_dir"}
_INTERRUPTED = 130


def _load(script: str) -> App:
    if not os.path.isfile(script):
        raise SkyliftError(f"There is no script {script}. Check the path.")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = os.path.abspath(script)
    # The nodes have no module of this name, so its functions travel whole.
    cloudpickle.register_pickle_by_value(module)
    sys.path.insert(0, os.path.dirname(module.__file__))
    loader = SourceFileLoader(_MODULE, module.__file__)
    exec(loader.source_to_code(loader.get_data(module.__file__), module.__file__), vars(module))
    apps = {id(value): value for value in vars(module).values() if isinstance(value, App)}
    if len(apps) != 1:
        raise SkyliftError(
            f'{script} must have exactly one `app = sky.App("name")` at its top level, and has {len(apps)}.'
        )
    return next(iter(apps.values()))


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no", "1", "0"):
        raise argparse.ArgumentTypeError(f"must be true or false, not {text!r}")
    return text.lower() in ("true", "yes", "1")


def _reading(name: str, kind: Any) -> dict[str, Any]:
    """How argparse is to read a value of that type."""
    origin, inner = typing.get_origin(kind), [each for each in typing.get_args(kind) if each is not type(None)]
    if origin in (typing.Union, types.UnionType):
        return _reading(name, inner[0])
    if origin is typing.Literal:
        return {"type": type(inner[0]), "choices": inner}
    if list in (origin, kind):
        return _reading(name, inner[0] if inner else str) | {"nargs": "+", "action": "extend"}
    if kind is bool:
        return {"type": _boolean, "nargs": "?", "const": True}
    if isinstance(kind, type) and issubclass(kind, enum.Enum):
        values = {str(member.value): member for member in kind}
        return {
            "type": lambda text: values.get(text, text),
            "choices": list(kind),
            "metavar": f"{{{','.join(values)}}}",
        }
    if kind in (int, float, str) or (isinstance(kind, type) and issubclass(kind, Path)):
        return {"type": kind}
    raise SkyliftError(
        f"No flag can give {name} a {getattr(kind, '__name__', kind)}. Use int, float, str, bool, Path, enum or list."
    )


def _parse(script: str, entrypoint: Callable[..., Any], words: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Gives the entrypoint's arguments, and Skylift's own settings."""
    parser = argparse.ArgumentParser(
        f"skylift run {script}", description=entrypoint.__doc__, allow_abbrev=False, argument_default=argparse.SUPPRESS
    )
    hints = typing.get_type_hints(entrypoint)
    parameters = inspect.signature(entrypoint).parameters
    for name, parameter in parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        required = parameter.default is parameter.empty
        reading = _reading(
            name, hints.get(name, str if required or parameter.default is None else type(parameter.default))
        )
        flag = name.replace("_", "-")
        note = "required" if required else f"default: {parameter.default}".replace("%", "%%")
        parser.add_argument(
            *dict.fromkeys([f"--{flag}", f"--{name}"]), dest=name, required=required, help=note, **reading
        )
        if reading["type"] is _boolean and f"no_{name}" not in parameters:
            parser.add_argument(f"--no-{flag}", dest=name, action="store_false")
    own = [name for name in _OWN_FLAGS if name not in parameters]
    for name in own:
        parser.add_argument(f"--{name.replace('_', '-')}", help=argparse.SUPPRESS)
    values = vars(parser.parse_args(words))
    settings = {_OWN_FLAGS[name]: values.pop(name) for name in own if name in values}
    return values, settings


def _run(own: list[str], script: str, words: list[str]) -> None:
    sys.argv = [script, *words]
    app = _load(script)
    lone = app._functions[0] if len(app._functions) == 1 else None
    entrypoint = app._entrypoint or (lone and lone.local)
    if not entrypoint:
        raise SkyliftError(f"{script} has no entrypoint. Put @app.local_entrypoint() on the function to start with.")
    values, settings = _parse(script, entrypoint, words)
    before = {_OWN_FLAGS[name]: value for name, _, value in (word.partition("=") for word in own)}
    app._bound |= before | settings
    try:
        result = lone.remote(**values) if lone and not app._entrypoint else entrypoint(**values)
        if inspect.iscoroutine(result):
            import asyncio

            asyncio.run(result)
    finally:
        app._take_down()


def main() -> None:
    """Usage: NAME=VALUE... -- SCRIPT [FLAG...]"""
    split = sys.argv.index("--")
    try:
        _run(sys.argv[1:split], sys.argv[split + 1], sys.argv[split + 2 :])
    except (SkyliftError, TimeoutError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except Exception as error:
        # Only the user's own frames.
        shown = traceback.TracebackException.from_exception(error)
        shown.stack[:] = [
            frame for frame in shown.stack if not frame.filename.startswith((os.path.dirname(__file__), "<frozen"))
        ]
        sys.exit("".join(shown.format()).rstrip())
