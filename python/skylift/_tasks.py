"""Launching task files from Python."""

import codecs
import os
import subprocess
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote

from . import _cli, _server
from ._errors import SkyliftError

Task = str | os.PathLike[str] | Mapping[str, Any]


class Job:
    """A job that has been submitted. It runs whether or not this program does. A managed one has no `cluster`."""

    __module__ = "skylift"

    def __init__(self, id: int, cluster: str | None = None) -> None:
        self.id, self.cluster = id, cluster

    def info(self) -> dict[str, Any]:
        """As in `skylift queue --json`."""
        path = f"{_cluster_path(self.cluster)}/jobs" if self.cluster else "/v1/managed-jobs"
        return dict(_server.request("GET", f"{path}/{self.id}"))

    def logs(self) -> Iterator[str]:
        """Its output's lines, until it has ended."""
        command = _cli.command(*self._words("logs"))
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as child:
            try:
                for line in child.stdout or ():
                    yield line.decode(errors="replace").rstrip("\r\n")
            finally:
                child.kill()

    def wait(self) -> dict[str, Any]:
        """Gives `info` once it has ended, however it ended."""
        while (info := self.info())["ended_at"] is None:
            for _ in self.logs():
                pass
        return info

    def cancel(self) -> None:
        _cli.run(*self._words("cancel"), "--yes")

    def download(self, folder: "str | os.PathLike[str]") -> None:
        """Copies what it left in $SKYLIFT_OUT."""
        _cli.run(*self._words("download"), "--outputs-dir", os.path.abspath(os.path.expanduser(folder)))

    def _words(self, command: str) -> list[str]:
        return [command, self.cluster, str(self.id)] if self.cluster else ["jobs", command, str(self.id)]

    def __repr__(self) -> str:
        return f"Job({self.id}, {self.cluster!r})"


def _cluster_path(cluster: str) -> str:
    return f"/v1/clusters/{quote(cluster, safe='')}"


def _read(path: str) -> str:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read()
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
        return data.decode("utf-16" if is_wide else unmarked).replace("\r\n", "\n")
    except OSError as error:
        raise SkyliftError(
            f'Cannot read {path}: {error.strerror}. For a command, pass {{"run": ...}}.', "not_found"
        ) from None
    except UnicodeDecodeError:
        raise SkyliftError(f"{path} is not UTF-8 or UTF-16. Save it as UTF-8.") from None


def _submit(path: str, task: Task, overrides: dict[str, Any], **more: object) -> Any:
    source = (
        {"task": dict(task)} if isinstance(task, Mapping) else {"task": _read(os.fspath(task)), "file": os.fspath(task)}
    )
    for field in ("envs", "secrets"):
        overrides[field] = {name: str(value) for name, value in overrides.get(field, {}).items()}
    own = {"request_id": os.urandom(12).hex(), "overrides": overrides, **more}
    reply = _server.request(
        "POST", path, _server.caller() | source | {key: value for key, value in own.items() if value is not None}
    )
    for text in [*(f"warning: {warning}" for warning in reply["warnings"]), *reply["notes"]]:
        _server.say(text)
    return reply


def _overrides(infra: str | None, given: dict[str, Any]) -> dict[str, Any]:
    if unknown := set(given) - {"name", "num_nodes", "workdir", "resources", "envs", "secrets"}:
        raise TypeError(
            f"{min(unknown)} cannot be overridden. Use name, num_nodes, workdir, resources, envs or secrets."
        )
    return given | ({"resources": {**given.get("resources", {}), "infra": infra}} if infra else {})


def launch(
    task: Task,
    *,
    cluster: str | None = None,
    infra: str | None = None,
    down: bool = False,
    managed: bool = False,
    **overrides: Any,
) -> Job:
    """Submits a task file, or its fields as a dict. With `managed`, it is `skylift jobs launch`."""
    if managed and cluster:
        raise SkyliftError("A managed job gets a cluster of its own. Leave cluster out.")
    if managed:
        return Job(_submit("/v1/managed-jobs", task, _overrides(infra, overrides))["ids"][0])
    job = _submit("/v1/launches", task, _overrides(infra, overrides), cluster=cluster, autostop={"down": down})["job"]
    return Job(job["id"], job["cluster"])


def exec(cluster: str, task: Task, **overrides: Any) -> Job:
    """Like `launch`, on a cluster that is up, and without `setup` and `file_mounts`."""
    return Job(_submit(f"{_cluster_path(cluster)}/jobs", task, _overrides(None, overrides))["job"]["id"], cluster)


def status() -> list[dict[str, Any]]:
    """As `skylift status --json`."""
    return list(_server.request("GET", "/v1/clusters"))


def down(cluster: str) -> None:
    _server.request("POST", f"{_cluster_path(cluster)}/down", {})
