import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import listing, write

from skylift import _cli

APP = """
    import os
    from typing import Literal
    import skylift as sky

    app = sky.App("demo")

    @app.function(env={"WORD": "first"})
    def train(steps: int) -> int:
        with open(os.path.join(os.environ["SKYLIFT_OUT"], "model.txt"), "w") as file:
            file.write(os.environ["WORD"])
        return 10 // steps

    @app.function(gpu="H100", num_gpus=8)
    def huge() -> None: ...

    @app.local_entrypoint()
    def main(steps: int, learning_rate: float = 0.1, big: bool = False, optimizer: Literal["sgd", "adam"] = "sgd"):
        "Trains a little."
        print(huge.remote() if big else train.remote(steps), learning_rate, optimizer)
"""


def run(*words, app=APP):
    write({"app.py": app})
    env = os.environ | {"SKYLIFT_PYTHON": sys.executable}
    return subprocess.run(_cli.command("run", *words), env=env, capture_output=True, text=True, timeout=100)


def test_flags_are_typed_outputs_come_back_and_nothing_stays():
    done = run("app.py", "--steps=2", "--learning-rate", "1e-3", "--optimizer=adam", "--infra", "local")
    assert (done.returncode, done.stdout, done.stderr) == (0, "5 0.001 adam\n", "")
    assert Path("out/model.txt").read_text() == "first"
    assert listing("jobs", "pool", "status") == listing("status") == []


def test_help_lists_the_parameters():
    out = run("app.py", "--help").stdout
    assert "Trains a little." in out and "--learning-rate" in out and "default: 0.1" in out


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["app.py"], 2, "required: --steps"),
        (["app.py", "--steps=many"], 2, "invalid int value: 'many'"),
        (["app.py", "--steps=1", "--optimizer=lion"], 2, "invalid choice"),
        (["app.py", "--steps=1", "--big"], 1, "H100"),
        (["nope.py"], 1, "There is no script nope.py"),
    ],
)
def test_mistakes_are_told_without_a_stack(words, code, message):
    done = run(*words)
    assert done.returncode == code
    assert message in done.stderr and "Traceback" not in done.stderr


def test_a_remote_exception_shows_only_the_script_s_frames():
    done = run("--outputs-dir", "kept", "app.py", "--steps=0")
    assert done.returncode == 1
    assert "return 10 // steps" in done.stderr and "_dispatch" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("ZeroDivisionError")
    assert Path("kept/model.txt").exists()


def test_a_lone_function_is_its_own_entrypoint():
    app = "import skylift as sky\napp = sky.App()\n@app.function()\ndef greet(name: str): print('hi', name)"
    assert run("app.py", "--name=$(you)", app=app).stdout == "hi $(you)\n"
