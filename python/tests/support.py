import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

from skylift import _cli


def cli(*args):
    return _cli.run(*args)


def listing(*args):
    return json.loads(cli(*args, "--json"))


def until(is_so, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := is_so()):
        assert time.monotonic() < deadline, "it never came to be"
        time.sleep(0.02)
    return found


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return state[:1] not in ("", "Z")


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(textwrap.dedent(text))


def start(text):
    write({"main.py": "import os, sys, time\nimport skylift as sky\n" + textwrap.dedent(text)})
    return subprocess.Popen([sys.executable, "main.py"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def script(text):
    """Gives the output of a program that must succeed."""
    child = start(text)
    out, err = child.communicate(timeout=100)
    assert child.returncode == 0, err
    return out


def linger(path):
    """Says which process runs it, and stays."""
    Path(f"{path}.draft").write_text(str(os.getpid()))
    os.replace(f"{path}.draft", path)
    try:
        time.sleep(600)
    finally:
        Path(f"{path}.stopped").touch()


def pid_in(path):
    until(Path(path).exists)
    return int(Path(path).read_text())


def kill_node(folder):
    """Ends all that runs on a local node at one instant, as when its machine goes."""
    assert "skylift-test-" in folder and "/nodes/" in folder
    lines = subprocess.check_output(["ps", "-axww", "-o", "pid=,ppid=,command="], text=True).splitlines()
    rows = [line.split(None, 2) for line in lines]
    pids = {pid for pid, _, command in rows if folder in command}
    while more := {pid for pid, parent, _ in rows if parent in pids} - pids:
        pids |= more
    for signal in ("-STOP", "-KILL"):
        subprocess.run(["kill", signal, *pids], capture_output=True)
