import pytest
from support import start

import skylift as sky

f = sky.function(abs)
unopened = sky.Compute(infra="local")


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: f(1) + 1, "add `>> pool`"),
        (lambda: f"{f(1):.2f}", "add `>> pool`"),
        (lambda: f(1).result(), "add `>> pool`"),
        (lambda: list(f(1)), "add `>> pool`"),
        (lambda: bool(f(1)), "add `>> pool`"),
        (lambda: abs(1) >> unopened, "Add that decorator"),
        (lambda: [f(1)] > unopened, "sky.gather"),
        (lambda: f >> unopened, "with its brackets"),
        (lambda: f.map([1]) @ unopened, "use `>>`"),
        (lambda: f(1) >> sky.Compute, r"sky.Compute\(...\)"),
        (lambda: f(1).with_timeout("1s"), "number of seconds.*not '1s'"),
        (lambda: f(1).with_retries("2"), "not '2'"),
        (lambda: sky.function(60), "timeout=60"),
        (lambda: sky.distributed(abs), "gpus=8"),
        (lambda: sky.ray_launch(gpus="2"), "gpus=8"),
        (lambda: sky.App().function(abs), "takes brackets"),
        (lambda: sky.App().local_entrypoint(abs), "takes brackets"),
        (lambda: sky.App().function(min_cpu="lots"), "min_cpu is a number"),
        (lambda: sky.Compute(plugins=["torch"]), "plugins is a list such as"),
        (lambda: sky.Compute(plugins=[sky.plugins.joblib]), "plugins is a list such as"),
        (lambda: sky.Compute(volumes=sky.Volume("a", "b")), "volumes is a list such as"),
        (lambda: sky.Compute(outputs_dir=f"{__file__}/out"), "is not a folder"),
        (lambda: sky.shard({"a": 1}), "Make a list"),
    ],
)
def test_a_mistake_is_named_with_its_fix(mistake, advice):
    with pytest.raises((TypeError, ValueError, sky.SkyliftError), match=advice):
        mistake()


def test_a_remote_run_does_not_fall_back_to_cpus():
    with pytest.raises(sky.SkyliftError, match="A100"):
        sky.distributed(gpus=2, gpu_type="A100", remote=True, infra="local")(abs).distributed(1)


def test_a_number_of_gpus_means_any_kind(gpus):
    gpus(2)
    for count in (0, 2):
        with sky.Compute(infra="local", gpus=count, slots=1) as pool:
            assert sky.function(lambda: sky.instance_info().gpus)() >> pool == count


def test_a_mistyped_read_only_store_is_not_made():
    with pytest.raises(sky.SkyliftError, match="dtaa"):
        f(1) >> sky.Compute(infra="local", volumes=[sky.Volume("dtaa", "~/data", read_only=True)])


def test_a_missing_package_and_an_unread_failure_are_told():
    child = start("""
        fail = sky.function(lambda name: __import__(name))
        with sky.Compute(infra="local", slots=1) as pool:
            fail("unread") > pool
            (fail("seen") > pool).exception()
            fail("absent") >> pool
    """)
    _, said = child.communicate(timeout=100)
    assert "No module named 'absent'\nAdd it to the pool's image" in said
    assert said.count("never read") == 1
    assert "never read: ModuleNotFoundError(\"No module named 'unread'\")" in said
