"""The way to the installation's server, which is started if need be."""

import json
import os
import re
import socket
import sys
import time
from typing import Any

from . import _cli
from ._errors import SkyliftError
from ._version import __version__

_MAX_SOCKET_PATH_BYTES = 103
_TRIES = 6
_STORE_VARIABLE = re.compile(r"AWS_|AZURE_|GOOGLE_|CLOUDSDK_|STORAGE_EMULATOR_HOST$|PATH$")


def home() -> str:
    return os.path.abspath(os.path.expanduser(os.environ.get("SKYLIFT_HOME") or "~/.skylift"))


def _socket_path() -> str:
    """As src/base/home.ts has it."""
    path = os.path.join(home(), "run/server.sock")
    if len(os.fsencode(path)) > _MAX_SOCKET_PATH_BYTES:
        digest = 0xCBF29CE484222325
        for byte in os.fsencode(home()):
            digest = (digest ^ byte) * 0x100000001B3 % 2**64
        path = f"/tmp/skylift-{os.getuid()}/{digest:x}.sock"
    stats = os.lstat(os.path.dirname(path))
    if stats.st_uid != os.getuid() or stats.st_mode & 0o077:
        raise PermissionError(path)
    return path


def _connect() -> socket.socket:
    for _ in range(_TRIES):
        connection = socket.socket(socket.AF_UNIX)
        # Whatever default the program has set, a call may take days.
        connection.settimeout(None)
        try:
            connection.connect(_socket_path())
        except OSError:
            connection.close()
            # This also says what is wrong with the folder, if anything is.
            _cli.run("server", "start")
        else:
            return connection
    raise _no_answer()


def _no_answer() -> SkyliftError:
    return SkyliftError(f"The server does not answer. See {home()}/server.log.", "unreachable")


def open_session() -> socket.socket:
    head = f"GET /v1/sessions HTTP/1.1\r\nhost: localhost\r\nskylift-version: {__version__}\r\n"
    for tries in range(_TRIES):
        connection, reply = _connect(), b""
        try:
            connection.sendall(f"{head}connection: upgrade\r\nupgrade: skylift-session\r\n\r\n".encode())
            while not reply.endswith(b"\r\n\r\n") and (more := connection.recv(4096)):
                reply += more
        except OSError:
            pass  # The server has just gone, and the next try starts another.
        if reply.startswith(b"HTTP/1.1 101"):
            return connection
        connection.close()
        if reply.startswith(b"HTTP/1.1 404"):
            # It is from before there were sessions. Jobs run on without it.
            _cli.run("server", "stop")
        time.sleep(0.05 * 2**tries)
    raise _no_answer()


def request(method: str, path: str, body: object = None) -> Any:
    """Every request is safe to repeat, so a server that dies is simply replaced."""
    import http.client

    headers = {"skylift-version": __version__, "content-type": "application/json"}
    for tries in range(_TRIES):
        client = http.client.HTTPConnection("localhost")
        client.sock = _connect()
        try:
            client.request(method, path, None if body is None else to_json(body), headers)
            reply = client.getresponse()
            if reply.status == 200:
                return json.load(reply)
            if reply.status != 503:
                error = json.load(reply)["error"]
                raise SkyliftError(error["message"], error["code"])
        except (OSError, http.client.HTTPException):
            pass
        finally:
            client.close()
        time.sleep(0.05 * 2**tries)
    raise _no_answer()


def to_json(value: object) -> bytes:
    def plain(other: object) -> str:
        if isinstance(other, os.PathLike):
            return str(os.fspath(other))
        raise SkyliftError(f"{other!r} cannot be a setting. Use text, numbers, lists and dicts.")

    try:
        return json.dumps(value, default=plain, allow_nan=False).encode()
    except ValueError:
        raise SkyliftError("A setting cannot be infinite or NaN. Give a number.") from None


def caller(store_env: dict[str, str] | None = None) -> dict[str, Any]:
    """Where this program stands, and its variables that say how to reach stores and git hosts."""

    def whole(name: str, value: str) -> str:
        is_path = name.endswith(("_FILE", "_CREDENTIALS", "_CONFIG", "_KEY_PATH"))
        return os.path.abspath(os.path.expanduser(value)) if is_path else value

    env = {name: whole(name, value) for name, value in os.environ.items() if value}
    git = {"token": env.get("GIT_TOKEN"), "ssh_key_path": env.get("GIT_SSH_KEY_PATH")}
    return {
        "cwd": os.getcwd(),
        "store_env": {name: value for name, value in env.items() if _STORE_VARIABLE.match(name)} | (store_env or {}),
        "git_auth": {key: value for key, value in git.items() if value},
    }


def say(text: str) -> None:
    print(f"skylift: {text}", file=sys.stderr, flush=True)
