"""What travels with a function: the caller's modules, and images."""

import sys
import zipfile
from pathlib import Path

import pytest
from support import script, write

import skylift as sky


def wheel(name, version="1.0"):
    Path("wheels").mkdir(exist_ok=True)
    with zipfile.ZipFile(f"wheels/{name}-{version}-py3-none-any.whl", "w") as file:
        folder = f"{name}-{version}.dist-info"
        file.writestr(f"{name}.py", f"VERSION = {version!r}")
        file.writestr(f"{folder}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
        file.writestr(f"{folder}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        file.writestr(f"{folder}/RECORD", "")
    return str(Path("wheels").absolute())


def test_own_modules_travel_and_follow_a_reload():
    write(
        {
            "model/__init__.py": "from .layers import Layer",
            "model/layers.py": "class Layer:\n    size = 1",
            "model/config.json": "{}",
            "model/.env": "SECRET=1",
            "late.py": "WORD = 'late'",
        }
    )
    out = script("""
        import importlib, model

        @sky.function
        def use(layer):
            import late
            return layer, model.layers.Layer.size, late.WORD, os.path.dirname(model.__file__)

        with sky.Compute(infra="local", slots=1) as pool:
            layer, size, word, folder = use(model.Layer()) >> pool
            print(type(layer) is model.Layer, size, word, os.getcwd() in folder)
            print(sorted(set(os.listdir(folder)) - {"__pycache__"}))
            open("model/layers.py", "w").write("class Layer: size = 22")
            importlib.reload(model.layers)
            print((use(None) >> pool)[1])
    """)
    assert out.splitlines() == ["True 1 late False", "['__init__.py', 'config.json', 'layers.py']", "22"]


def test_an_image_is_built_once_with_the_caller_s_python(capsys):
    image = (
        sky.Image(env={"A": "$(1)"})
        .pip_install("tinylib==1.0", find_links=wheel("tinylib"))
        .run_commands("python -c 'import tinylib' && echo built > ~/mark")
        .env({"B": 2})
    )

    @sky.function
    def look():
        import importlib.util
        import os

        import tinylib

        mark = open(os.path.expanduser("~/mark")).read()
        return tinylib.VERSION, sys.version_info[:2], os.environ["A"], mark, importlib.util.find_spec("numpy")

    for builds in (1, 0):
        with sky.Compute(infra="local", nodes=2, image=image) as pool:
            assert look() @ pool == [("1.0", sys.version_info[:2], "$(1)", "built\n", None)] * 2
        assert capsys.readouterr().err.count("Building image") == builds


def test_a_package_that_the_image_lacks_is_named():
    import numpy

    image = sky.Image().pip_install("tinylib", find_links=wheel("tinylib"))
    with sky.Compute(infra="local", image=image) as pool:
        with pytest.raises(ModuleNotFoundError, match="'numpy' on the node. Add it to the pool's image"):
            sky.function(lambda: numpy.pi)() >> pool


def test_an_image_that_cannot_be_built_says_why(capsys):
    with pytest.raises(sky.SkyliftError, match="setup"):
        sky.Compute(infra="local", image=sky.Image(commands=["echo no luck >&2; false"])).__enter__()
    assert "no luck" in capsys.readouterr().err
    with pytest.raises(sky.SkyliftError, match="only on the caller's Python"):
        sky.Image(python="3.7")


def test_a_local_project_is_installed_afresh():
    backend = """
        import zipfile
        def build_wheel(folder, *_, **__):
            with zipfile.ZipFile(f"{folder}/proj-1-py3-none-any.whl", "w") as file:
                file.write("proj.py")
                file.writestr("proj-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: proj\\nVersion: 1\\n")
                file.writestr("proj-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
                file.writestr("proj-1.dist-info/RECORD", "")
            return "proj-1-py3-none-any.whl"
    """
    project = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]'
    for number in (1, 2):
        write({"p/pyproject.toml": project, "p/backend.py": backend, "p/proj.py": f"NUMBER = {number}"})
        with sky.Compute(infra="local", image=sky.Image().pip_install_local_dir("p")) as pool:
            assert sky.function(lambda: __import__("proj").NUMBER)() >> pool == number


def test_a_snapshot_pins_what_is_installed_and_builds_nothing_where_that_is_there(capsys):
    import numpy

    image = sky.Image.snapshot()
    assert f"numpy=={numpy.__version__}" in image._fields["steps"][0]["pip"]
    with sky.Compute(infra="local", image=image) as pool:
        assert sky.function(lambda: numpy.__version__)() >> pool == numpy.__version__
    assert "Building" not in capsys.readouterr().err
