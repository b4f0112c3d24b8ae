"""Checkpoints, from inside a job or a pool that has `checkpoint` set."""

import os
import subprocess
from pathlib import Path

from ._errors import SkyliftError

__all__ = ["commit", "directory"]


def directory() -> Path:
    """The folder to save to. It starts with the last checkpoint that was committed."""
    if "SKYLIFT_CHECKPOINT_DIR" not in os.environ:
        raise SkyliftError(
            "There is no checkpoint folder here. Give the pool checkpoint=True, or the task `checkpoint: true`."
        )
    return Path(os.environ["SKYLIFT_CHECKPOINT_DIR"])


def commit(*, wait: bool = True) -> None:
    """Saves every node's folder as one checkpoint. Without `wait`, the upload goes on behind the program."""
    directory()
    command = [f"{os.environ['SKYLIFT_NODE_DIR']}/bin/skylift", "checkpoint", "commit", *([] if wait else ["--async"])]
    done = subprocess.run(command, stderr=subprocess.PIPE, text=True, check=False)
    if done.returncode != 0:
        raise SkyliftError(done.stderr.strip().removeprefix("skylift: "), "conflict")
