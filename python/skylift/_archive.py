"""What a worker imports, as one compiled zip file, so that a node needs nothing installed."""

import os
import sys
import zlib
from importlib.util import MAGIC_NUMBER

import cloudpickle

from ._errors import SkyliftError
from ._server import home


def _sources() -> dict[str, str]:
    found = {}
    for package in (os.path.dirname(__file__), os.path.dirname(cloudpickle.__file__)):
        for folder, inner, names in os.walk(package):
            inner[:] = sorted(name for name in inner if name not in ("__pycache__", "_dist"))
            for path in (os.path.join(folder, name) for name in sorted(names) if name.endswith(".py")):
                found[os.path.relpath(path, os.path.dirname(package))] = path
    return found


def _write(path: str, sources: dict[str, str]) -> None:
    import marshal
    import zipfile

    os.makedirs(os.path.dirname(path), mode=0o700, exist_ok=True)
    draft = f"{path}.{os.urandom(4).hex()}"
    with zipfile.ZipFile(draft, "w") as archive:
        for name, source in sources.items():
            with open(source, "rb") as file:
                text = file.read()
            archive.writestr(name, text)
            # These flags mark the code as never out of date.
            head = MAGIC_NUMBER + (1).to_bytes(4, "little") + bytes(8)
            archive.writestr(f"{name}c", head + marshal.dumps(compile(text, name, "exec", dont_inherit=True)))
    os.replace(draft, path)


def runtime() -> dict[str, str]:
    """What the server needs to know in order to start workers like this Python."""
    sources = _sources()
    if not sources:
        raise SkyliftError("A remote function cannot open a pool. Open it in the caller.")
    stamps = [(source, stats.st_size, stats.st_mtime_ns) for source in sources.values() for stats in [os.stat(source)]]
    key = repr([MAGIC_NUMBER, stamps]).encode()
    path = os.path.join(home(), "python", f"runtime-{zlib.crc32(key):08x}{zlib.adler32(key):08x}.zip")
    if not os.path.exists(path):
        try:
            _write(path, sources)
        except OSError as error:
            raise SkyliftError(
                f"Cannot write to {home()}: {error.strerror}. Free space there, or set SKYLIFT_HOME."
            ) from None
    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"language": "python", "version": version, "executable": sys.executable, "archive": path}
