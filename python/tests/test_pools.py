import os
import time
from pathlib import Path

import pytest
from support import cli, listing, script, until, write

import skylift as sky

variable = sky.function(lambda name: os.environ.get(name))


def pools():
    return [each["name"] for each in listing("jobs", "pool", "status")]


@pytest.fixture(autouse=True)
def nothing_is_left():
    yield
    until(lambda: pools() == [] and sky.status() == [])


def test_a_kept_pool_is_found_again_unless_it_would_differ():
    program = """
        with sky.Compute(infra="local", keep=True, setup="echo {} >> ~/setups") as pool:
            print(pool.name, sky.function(lambda: open(os.path.expanduser("~/setups")).read())() >> pool)
    """
    first, second, other = (script(program.format(word)).split() for word in ("a", "a", "b"))
    assert first == second == [first[0], "a"]
    assert other[0] != first[0]
    assert sorted(pools()) == sorted([first[0], other[0]])
    cli("jobs", "pool", "down", "--all", "--yes")


def test_a_kept_pool_ends_at_its_ttl(capsys):
    with sky.Compute(infra="local", keep=True, ttl=1) as pool:
        name = pool.name
    assert f"Pool {name} is kept for 1s. To end it now: skylift jobs pool down {name}" in capsys.readouterr().err


def test_a_program_is_told_when_it_ends_a_kept_pool(capsys):
    with sky.Compute(infra="local", keep=True) as pool:
        name = pool.name
    with sky.Compute(infra="local"):
        pass
    assert f"Took down the kept pool {name}" in capsys.readouterr().err


def test_nodes_outputs_of_one_name_are_all_kept(capsys):
    @sky.function
    def save():
        Path(os.environ["SKYLIFT_OUT"], "own").write_text(str(sky.instance_info().node))
        Path(os.environ["SKYLIFT_OUT"], "same").write_text("same")

    with sky.Compute(infra="local", nodes=3, slots=1, outputs_dir="out") as pool:
        save() @ pool
    found = {file.name: file.read_text() for file in Path("out").iterdir()}
    assert found == {"own": "0", "own.node-1": "1", "own.node-2": "2", "same": "same"}
    assert "kept as own.node-1" in capsys.readouterr().err


def test_a_pool_without_a_block_opens_when_used_and_closes_at_exit():
    assert script('print(sky.function(abs)(-1) >> sky.Compute(infra="local"))') == "1\n"


@pytest.mark.parametrize("least", [0, 1])
def test_a_range_of_nodes_follows_the_backlog(tmp_path, least):
    @sky.function
    def meet(_):
        (tmp_path / str(sky.instance_info().node)).touch()
        until(lambda: len(os.listdir(tmp_path)) == 3)

    with sky.Compute(infra="local", nodes=(least, 3), slots=1, idle=0.5) as pool:
        assert pool.nodes == least
        meet.map(range(5)) >> pool
        assert pool.nodes == 3
        until(lambda: pool.nodes == least and len(sky.status()) == least)
        assert variable("SKYLIFT_NODE_RANK") >> pool == "0"


def test_the_first_spec_that_fits_is_taken():
    specs = sky.Spec(accelerators="H100:8"), sky.Spec(envs={"WHICH": "second"}), sky.Spec(envs={"WHICH": "third"})
    for selection in ("first", "cheapest"):
        with sky.Compute(*specs, infra="local", selection=selection, allocation="spot-if-available") as pool:
            assert variable("WHICH") >> pool == pool.spec.settings["envs"]["WHICH"] == "second"


def test_a_pool_by_name_from_the_config():
    write({".skylift.yaml": "pools:\n  train: {infra: local, nodes: 2, envs: {FROM: config}}\n"})
    with sky.Compute(name="train", slots=1) as pool:
        assert (variable("FROM") @ pool, pool.slots) == (["config"] * 2, 2)
    with pytest.raises(sky.SkyliftError, match='no pool named trian. Did you mean "train"'):
        sky.Compute(name="trian").__enter__()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nodez": 2}, 'nodez.*Did you mean "nodes"'),
        ({"nodes": (3, 1)}, "minimum above its maximum"),
        ({"nodes": 0}, "at least 1 node"),
        ({"nodes": (1, 2), "framework": "torch"}, "cannot be a range"),
        ({"accelerators": "H100:8"}, "H100"),
        ({"infra": "locl"}, "locl"),
        ({"cluster": "nope"}, "nope"),
        ({"ttl": float("inf")}, "infinite"),
        ({"secrets": ["NOT_SET_ANYWHERE"]}, "NOT_SET_ANYWHERE is not in this program's environment"),
        ({"setup": "exit 7"}, "setup.*7"),
        ({"image": sky.Image(pip=["--pre"])}, 'cannot start with "-"'),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(sky.SkyliftError, match=message):
        sky.Compute(**{"infra": "local"} | settings).__enter__()


def test_on_a_cluster_that_is_up():
    sky.launch({"num_nodes": 2, "run": "echo mine > ~/mark"}, cluster="own", infra="local").wait()
    with sky.Compute(cluster="own") as pool:
        assert sky.function(lambda: Path("~/mark").expanduser().read_text())() @ pool == ["mine\n"] * 2
    assert [job["status"] for job in listing("queue", "own")] == ["SUCCEEDED"] * 2
    sky.down("own")


def test_workdir_secrets_and_outputs(monkeypatch, installation):
    monkeypatch.setenv("TOKEN", "s3cr3t $(x) 'y")
    write({"data.txt": "from here"})

    @sky.function
    def work():
        Path(os.environ["SKYLIFT_OUT"], "copy.txt").write_text(Path("data.txt").read_text())
        return os.environ["TOKEN"]

    with sky.Compute(infra="local", workdir=".", secrets=["TOKEN"], outputs_dir="out") as pool:
        assert work() >> pool == "s3cr3t $(x) 'y"
    assert Path("out/copy.txt").read_text() == "from here"
    assert os.system(f"grep -rqF s3cr3t {installation}/state") != 0


def test_a_pool_s_checkpoint_outlives_its_node():
    @sky.function
    def step():
        file = sky.checkpoint.directory() / "steps"
        with open(file, "a") as steps:
            steps.write("x")
        sky.checkpoint.commit()
        return file.read_text(), os.environ["SKYLIFT_ATTEMPT"]

    with sky.Compute(infra="local", checkpoint=True, slots=1, retries=1) as pool:
        assert step() >> pool == ("x", "1")
        cli("jobs", "preempt", str(listing("jobs", "queue")[0]["id"]))
        assert step() >> pool == ("xx", "2")
    with pytest.raises(sky.SkyliftError, match="checkpoint=True"):
        sky.checkpoint.commit()


def test_a_node_s_gpus_are_shared_out_among_its_slots(gpus):
    gpus(2)

    @sky.function
    def look(_):
        time.sleep(0.2)
        return os.environ["CUDA_VISIBLE_DEVICES"], sky.instance_info().gpus

    with sky.Compute(infra="local", accelerators="a100:2", slots=2) as pool:
        assert sorted(pool.map(look, range(2))) == [("0", 1), ("1", 1)]
    with sky.Compute(infra="local", accelerators="A100:2") as pool:
        assert look(0) >> pool == ("0,1", 2)

    @sky.distributed(gpus=2)
    def rank():
        return os.environ["RANK"], os.environ["LOCAL_RANK"], os.environ["WORLD_SIZE"], sky.instance_info().gpus

    assert rank.distributed() == [("0", "0", "2", 2), ("1", "1", "2", 2)]


def test_distributed_without_gpus_runs_on_cpus_and_says_so(capsys):
    @sky.distributed(gpus=3)
    def rank(numbers):
        return sky.shard(numbers)

    assert rank.distributed([1, 2, 3, 4]) == [[1, 4], [2], [3]]
    assert "does not have 3 free GPUs" in capsys.readouterr().err
    assert rank([1, 2]) == [1, 2]


def test_one_rank_s_failure_stops_a_gang_which_then_works_again():
    @sky.function
    def work(failing):
        return 1 / 0 if sky.instance_info().rank == failing else time.sleep(600 * failing)

    with sky.Compute(infra="local", nodes=2, framework="torch") as pool:
        with pytest.raises(ZeroDivisionError):
            work(1) @ pool
        assert variable("RANK") @ pool == ["0", "1"]


def test_roles_in_a_pool():
    @sky.function
    def work():
        role = sky.instance_info().role
        return time.sleep(600) if role == "ps" else role

    with sky.Compute(infra="local", roles={"chief": {}, "worker": {"count": 2}, "ps": {"grace": 0.1}}) as pool:
        assert work() @ pool == ["chief", "worker", "worker", None]


def test_plugins_of_one_s_own_stack_in_order():
    class Note(sky.plugins.Plugin):
        def __init__(self, name):
            self.name = name
            self.framework = {"start": f"export TRAIL=$TRAIL:script-{name}"}

        def transform(self, image):
            return image.env({self.name: "set"})

        def start(self, info):
            os.environ["TRAIL"] += f":start-{self.name}"

        def join(self, info):
            os.environ["TRAIL"] += f":join-{self.name}-{info.total_ranks}"

    with sky.Compute(infra="local", nodes=2, plugins=[Note("a"), Note("b")]) as pool:
        assert variable("TRAIL") @ pool == [":script-a:script-b:start-a:start-b:join-a-2:join-b-2"] * 2
        assert variable("b") >> pool == "set"


def test_tasks_from_python():
    Path("task.yaml").write_bytes("run: echo $WORD | tee $SKYLIFT_OUT/x\r\nenvs: {WORD: a}\r\n".encode("utf-16"))
    job = sky.launch("task.yaml", cluster="c", infra="local", envs={"WORD": 5})
    assert (list(job.logs()), job.wait()["status"]) == (["5"], "SUCCEEDED")
    job.download("got")
    assert Path("got/x").read_text() == "5\n"
    assert sky.exec("c", {"run": "exit 3"}).wait()["exit_code"] == 3
    sleeper = sky.exec("c", {"run": "sleep 600"})
    sleeper.cancel()
    assert sleeper.wait()["status"] == "CANCELLED"
    assert [cluster["name"] for cluster in sky.status()] == ["c"]
    sky.down("c")
    assert sky.launch({"run": "true"}, infra="local", managed=True).wait()["status"] == "SUCCEEDED"
    with pytest.raises(sky.SkyliftError, match='rnu.*Did you mean "run"'):
        sky.launch({"rnu": "true"})


def test_storage_and_volumes():
    write({"data/a.txt": "a", "data/in/in": "b", "c.txt": "c"})
    with sky.Storage() as storage:
        storage.upload("things", "data", "set")
        storage.upload("things", "c.txt")
        assert storage.ls("things") == ["c.txt", "set/a.txt", "set/in/in"]
        assert storage.ls("things", "set/in") == storage.ls("things", "set/in/in") == ["set/in/in"]
        assert [storage.exists("things", key) for key in ("c.txt", "set", "nope")] == [True, True, False]
        volume = sky.Volume("things", "~/data", prefix="set", mode="COPY")
        with sky.Compute(infra="local", volumes=[volume]) as pool:
            assert sky.function(lambda: Path("~/data/a.txt").expanduser().read_text())() >> pool == "a"
        storage.download("things", "set/a.txt", "back.txt")
        assert Path("back.txt").read_text() == "a"
        storage.rm("things", "set", recursive=True)
        assert storage.ls("things") == ["c.txt"]
        assert storage.ls("nowhere") == []
