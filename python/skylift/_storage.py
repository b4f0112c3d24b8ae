import json
import os
import re
from dataclasses import dataclass
from typing import Any, Literal

from . import _cli
from ._errors import SkyliftError


def _joined(*parts: str) -> str:
    return "/".join([parts[0].rstrip("/"), *(part.lstrip("/") for part in parts[1:] if part)])


class Storage:
    """Objects in buckets. A bucket is a URL, or a name: in the built-in store, or at `endpoint` if there is one."""

    __module__ = "skylift"

    def __init__(
        self,
        *,
        endpoint: str | None = None,
        access_key: str | None = None,
        secret_key: str | None = None,
        region: str | None = None,
    ) -> None:
        """These are for S3 and its like. What is left out comes from the usual variables and files."""
        given = {
            "ENDPOINT_URL": endpoint,
            "ACCESS_KEY_ID": access_key,
            "SECRET_ACCESS_KEY": secret_key,
            "REGION": region,
        }
        self._env = {f"AWS_{name}": value for name, value in given.items() if value}

    def __enter__(self) -> "Storage":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def upload(self, bucket: str, path: "str | os.PathLike[str]", key: str | None = None) -> None:
        """A file becomes `key`, by default its own name. A folder's contents go below `key`."""
        source = os.path.abspath(os.path.expanduser(path))
        default = "" if os.path.isdir(source) else os.path.basename(source)
        self._run("cp", source, self._url(bucket, default if key is None else key))

    def download(self, bucket: str, key: str, path: "str | os.PathLike[str]") -> None:
        slash = "/" if os.fspath(path).endswith("/") else ""
        self._run("cp", self._url(bucket, key), os.path.abspath(os.path.expanduser(path)) + slash)

    def ls(self, bucket: str, prefix: str = "") -> list[str]:
        """The keys of all objects below the folder `prefix`."""
        entries = self._list(self._url(bucket, prefix), "--recursive") or []
        start = prefix.strip("/")
        is_file = [entry["path"] for entry in entries] == [start.rpartition("/")[2]] and self._list(
            self._url(bucket, f"{start}/{entries[0]['path']}")
        ) is None
        return [start] if is_file else sorted(_joined(start, entry["path"]).lstrip("/") for entry in entries)

    def exists(self, bucket: str, key: str = "") -> bool:
        return self._list(self._url(bucket, key)) is not None

    def rm(self, bucket: str, key: str, *, recursive: bool = False) -> None:
        self._run("rm", "--yes", *(["--recursive"] if recursive else []), self._url(bucket, key))

    def _url(self, bucket: str, key: str = "") -> str:
        return _joined(bucket if "://" in bucket else f"{'s3' if self._env else 'skylift'}://{bucket}", key)

    def _run(self, *args: str) -> str:
        return _cli.run("storage", *args, env=self._env)

    def _list(self, url: str, *flags: str) -> list[dict[str, Any]] | None:
        try:
            return list(json.loads(self._run("ls", "--json", *flags, url)))
        except SkyliftError as error:
            if not re.search("^There is nothing at|: there is no such bucket or object", str(error)):
                raise
            return None


@dataclass(frozen=True)
class Volume:
    """A bucket, or the folder `prefix` in it, that every node has at `mount`."""

    bucket: str
    mount: str
    prefix: str = ""
    read_only: bool = False
    mode: Literal["MOUNT", "MOUNT_CACHED", "COPY"] = "MOUNT"
    storage: Storage | None = None

    def _entry(self) -> dict[str, Any]:
        place = _joined(self.bucket, self.prefix).rstrip("/")
        # A name in the default store is made if it is not there, which is of no use to a reader.
        is_named = "://" not in place and not self.read_only and not (self.storage and self.storage._env)
        where = {"name": place} if is_named else {"source": (self.storage or Storage())._url(place)}
        config = {"config": {self.mode.lower(): {"read_only": True}}} if self.read_only and self.mode != "COPY" else {}
        return {**where, "mode": self.mode, **config}
