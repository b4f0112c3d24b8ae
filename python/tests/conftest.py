import os
import shutil
import tempfile

import pytest
from support import cli

import skylift as sky


@pytest.fixture(scope="session", autouse=True)
def installation():
    """One of its own, on a machine with two CPUs and no GPU."""
    root = os.path.realpath(tempfile.mkdtemp(prefix="skylift-test-"))
    os.makedirs(f"{root}/bin")
    os.makedirs(f"{root}/user")
    with open(f"{root}/bin/nvidia-smi", "w") as file:
        file.write(f"#!/bin/sh\ncat {root}/gpus 2>/dev/null; :\n")
    os.chmod(file.name, 0o755)
    os.environ.pop("NODE_EXTRA_CA_CERTS", None)
    os.environ.setdefault("PYENV_ROOT", os.path.expanduser("~/.pyenv"))
    os.environ.update(SKYLIFT_HOME=f"{root}/state", HOME=f"{root}/user", PATH=f"{root}/bin:{os.environ['PATH']}")
    yield root
    cli("jobs", "pool", "down", "--all", "--yes")
    cli("down", "--all", "--purge", "--yes")
    cli("server", "stop")
    shutil.rmtree(root)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def gpus(installation):
    """Gives the machine that many scripted GPUs."""

    def install(count):
        with open(f"{installation}/gpus", "w") as file:
            file.writelines(f"{index}, NVIDIA A100-SXM4-40GB, 40960, 3\n" for index in range(count))
        # The server remembers what it has found.
        cli("server", "stop")

    yield install
    install(0)


@pytest.fixture(scope="module")
def pool():
    """Two nodes with a slot each."""
    with sky.Compute(infra="local", nodes=2, slots=1) as opened:
        yield opened
