import ctypes
import dataclasses
import linecache
import os
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import CancelledError

import pytest
from support import is_alive, kill_node, linger, listing, pid_in, start, until

import skylift as sky

ping = sky.function(lambda: "pong")
stay = sky.function(linger)


class Picky(Exception):
    def __init__(self, code, *, hint):
        super().__init__(f"code {code}: {hint}")
        self.code, self.lock = code, threading.Lock()


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    step: int


def test_an_exception_arrives_as_itself_with_the_remote_stack(pool):
    @sky.function
    def divide():
        return 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        divide() >> pool
    remote = "".join(traceback.format_exception(caught.value)).partition("The above exception")[0]
    assert "in divide\n    return 1 / 0" in remote
    assert "_worker" not in remote


def test_exceptions_that_pickle_cannot_rebuild(pool):
    @sky.function
    def throw(make):
        raise make()

    with pytest.raises(Picky, match="^code 7: look$") as picky:
        throw(lambda: Picky(7, hint="look")) >> pool
    assert picky.value.code == 7
    with pytest.raises(Frozen) as frozen:
        throw(lambda: Frozen(3)) >> pool
    assert frozen.value.step == 3
    with pytest.raises(FileNotFoundError) as missing:
        sky.function(open)("/no/such") >> pool
    assert (missing.value.errno, missing.value.filename) == (2, "/no/such")


def test_an_exception_from_a_module_that_only_the_node_has(pool):
    @sky.function
    def throw():
        module = sys.modules["only_there"] = type(sys)("only_there")
        exec("class Odd(KeyError): pass", vars(module))
        raise module.Odd("gone")

    with pytest.raises(KeyError, match="gone") as caught:
        throw() >> pool
    assert type(caught.value).__name__ == "Odd"
    assert isinstance(caught.value, sky.RemoteError)


def test_what_cannot_be_sent_is_named(pool):
    lock = threading.Lock()
    with pytest.raises(sky.SkyliftError, match="An argument of print cannot be sent: .*lock"):
        sky.function(print)(lock) >> pool
    with pytest.raises(sky.SkyliftError, match="refers to something that cannot be sent"):
        sky.function(lambda: lock)() >> pool
    with pytest.raises(sky.SkyliftError, match="The result cannot be sent"):
        sky.function(threading.Lock)() >> pool


@pytest.mark.parametrize(
    ("end", "reason"),
    [
        (lambda: os._exit(3), "exited with code 3"),
        (lambda: sys.exit(0), "exited with code 0"),
        (lambda: ctypes.string_at(0), "was killed by SIGSEGV"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "SIGKILL, which often means that it ran out of memory"),
    ],
)
def test_a_crash_fails_its_call_and_the_worker_is_replaced(pool, end, reason):
    with pytest.raises(sky.WorkerCrashed, match=reason):
        sky.function(end)() >> pool
    assert ping() @ pool == ["pong"] * 2


def test_a_crash_takes_no_other_call_with_it_and_none_runs_twice(pool, tmp_path):
    @sky.function
    def note(number):
        with open(tmp_path / "ran", "a") as file:
            file.write(f"{number}\n")
        return os._exit(1) if number % 400 == 399 else number

    futures = [note(number) > pool for number in range(1500)]
    assert [number for number, future in enumerate(futures) if future.exception()] == [399, 799, 1199]
    assert sorted(map(int, (tmp_path / "ran").read_text().split())) == list(range(1500))


def test_retries_are_for_crashes_and_not_for_exceptions(pool, tmp_path):
    @sky.function(retries=2)
    def flaky(name, fail):
        with open(tmp_path / name, "a") as file:
            file.write("x")
        return fail() if (tmp_path / name).stat().st_size < 3 else "done"

    assert flaky("a", os.abort) >> pool == "done"
    with pytest.raises(sky.WorkerCrashed):
        flaky("b", os.abort).with_retries(1) >> pool
    with pytest.raises(ZeroDivisionError):
        flaky("c", lambda: 1 / 0) >> pool
    assert [(tmp_path / name).read_text() for name in "abc"] == ["xxx", "xx", "x"]


def test_a_timeout_interrupts_the_call_and_keeps_the_worker(pool, tmp_path):
    with pytest.raises(TimeoutError, match="timeout of"):
        stay(tmp_path / "pid").with_timeout(0.5) >> pool
    assert (tmp_path / "pid.stopped").exists()
    assert pid_in(tmp_path / "pid") in sky.function(os.getpid)() @ pool


def test_a_call_that_will_not_stop_is_killed_with_its_children(pool, tmp_path):
    @sky.function
    def stubborn():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        os.system(f"echo $$ > {tmp_path}/draft; mv {tmp_path}/draft {tmp_path}/pid; exec sleep 600")

    future = stubborn() > pool
    pid = pid_in(tmp_path / "pid")
    assert future.cancel()
    until(lambda: not is_alive(pid))
    assert ping() @ pool == ["pong"] * 2


def test_a_group_stops_at_its_timeout_or_first_failure(pool, tmp_path):
    with pytest.raises(TimeoutError):
        sky.gather(stay(tmp_path / "a"), ping()).with_timeout(0.5) >> pool
    until((tmp_path / "a.stopped").exists)
    with pytest.raises(ZeroDivisionError):
        (stay(tmp_path / "b") & sky.function(lambda: pid_in(tmp_path / "b") / 0)()) >> pool
    assert until((tmp_path / "b.stopped").exists)


def test_ctrl_c_stops_the_remote_call_and_takes_the_pool_down(tmp_path):
    child = start(f"""
        sys.path.append({os.path.dirname(__file__)!r})
        from support import linger
        with sky.Compute(infra="local") as pool:
            print(pool.name, flush=True)
            sky.function(linger)({str(tmp_path / "pid")!r}) >> pool
    """)
    pid = pid_in(tmp_path / "pid")
    child.send_signal(signal.SIGINT)
    name, err = child.communicate(timeout=60)
    assert err.strip().endswith("KeyboardInterrupt")
    assert (tmp_path / "pid.stopped").exists() and not is_alive(pid)
    assert name.strip() not in [each["name"] for each in listing("jobs", "pool", "status")]


def test_a_dead_caller_s_calls_are_dropped_and_its_pool_freed_after_the_ttl(tmp_path):
    child = start(f"""
        @sky.function
        def work(number):
            with open({str(tmp_path / "ran")!r}, "a") as file:
                file.write(f"{{os.getpid()}}\\n")
            time.sleep(600)
        pool = sky.Compute(infra="local", slots=1, ttl=2)
        print(pool.name, flush=True)
        work.map(range(1000)) >> pool
    """)
    name = child.stdout.readline().strip()
    pid = int(until(lambda: (tmp_path / "ran").exists() and (tmp_path / "ran").read_text()))
    child.kill()
    child.communicate()
    until(lambda: not is_alive(pid))
    until(lambda: name not in [each["name"] for each in listing("jobs", "pool", "status")])
    assert (tmp_path / "ran").read_text() == f"{pid}\n"


def test_closing_cancels_what_runs(tmp_path):
    with sky.Compute(infra="local", slots=1) as own:
        running, waiting = stay(tmp_path / "pid") > own, ping() > own
        pid = pid_in(tmp_path / "pid")
    assert not is_alive(pid)
    for future in (running, waiting):
        with pytest.raises(CancelledError):
            future.result()
    with pytest.raises(sky.SkyliftError, match="The pool is closed"):
        ping() >> own


@sky.function
def lose_me(path):
    """Stays the first time."""
    if path.exists():
        return "again"
    path.write_text(os.environ["SKYLIFT_NODE_DIR"])
    time.sleep(600)


def test_a_lost_node_fails_or_retries_its_calls_and_is_replaced(tmp_path):
    with sky.Compute(infra="local", slots=2) as own:
        plain, hardy = lose_me(tmp_path / "a") > own, lose_me(tmp_path / "b").with_retries(1) > own
        folders = [until(lambda path=tmp_path / name: path.exists() and path.read_text()) for name in "ab"]
        kill_node(folders[0])
        with pytest.raises(sky.NodeLost, match="set retries"):
            plain.result()
        assert hardy.result() == "again"
        assert ping() @ own == ["pong"]


def test_a_killed_agent_costs_no_call(pool, tmp_path):
    @sky.function
    def outlast():
        (tmp_path / "node").write_text(os.environ["SKYLIFT_NODE_DIR"])
        until((tmp_path / "go").exists)
        return bytes(10 * 2**20)

    future = outlast() > pool
    folder = until(lambda: (tmp_path / "node").exists() and (tmp_path / "node").read_text())
    lines = os.popen("ps -axww -o pid=,command=").read().splitlines()
    (agent,) = [int(line.split()[0]) for line in lines if "/runtime/agent-" in line and folder in line]
    os.kill(agent, signal.SIGKILL)
    (tmp_path / "go").touch()
    assert future.result() == bytes(10 * 2**20)


def test_a_killed_server_is_replaced(tmp_path):
    with sky.Compute(infra="local", slots=2, envs={"OWN": "pool"}) as own:
        name = own.name
        plain, hardy = lose_me(tmp_path / "a") > own, lose_me(tmp_path / "b").with_retries(1) > own
        until(lambda: (tmp_path / "a").exists() and (tmp_path / "b").exists())
        os.kill(listing("server", "status")["pid"], signal.SIGKILL)
        with pytest.raises(sky.NodeLost, match="The server stopped"):
            plain.result()
        assert hardy.result() == "again"
        assert own.name == name


def test_a_stack_shows_lines_that_only_the_caller_has(pool):
    source = "def cell():\n    raise OSError('in a cell')\n"
    linecache.cache["<cell 1>"] = (len(source), None, source.splitlines(True), "<cell 1>")
    names = {"__name__": "__main__"}
    exec(compile(source, "<cell 1>", "exec"), names)
    with pytest.raises(OSError) as caught:
        sky.function(names["cell"])() >> pool
    assert """File "<cell 1>", line 2, in cell\n    raise OSError('in a cell')""" in str(caught.value.__cause__)
