import asyncio
import concurrent.futures
import hashlib
import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from support import until

import skylift as sky


@sky.function
def add(a, b=0):
    return a + b


@sky.function
def echo(value):
    return value


@sky.function
def after(path, value):
    while not os.path.exists(path):
        time.sleep(0.01)
    return value


def test_the_operators(pool):
    assert add(1, b=2) >> pool == 3
    assert add(1, 2) @ pool == [3, 3]
    assert (add(1, 2) > pool).result() == 3
    assert (add(1) & add(2) & echo("x")) >> pool == (1, 2, "x")
    assert ((add(1) & add(2)) > pool).result() == (1, 2)
    assert add(4) >> sky == 4
    assert add.local(1, 2) == 3
    assert (pool.nodes, pool.slots) == (2, 2)


def test_a_call_that_goes_nowhere_says_so(pool):
    assert repr(add(1)) == "<call of add, not sent: add `>> pool`>"
    with pytest.raises(TypeError, match="not to str. To run it here, use .local"):
        add(1) >> "local"
    with pytest.raises(TypeError, match=r"write gather\(\*calls\)"):
        sky.gather([add(1)])
    with pytest.raises(ValueError, match="above 0"):
        add(1).with_timeout(0)


def test_gather_and_map_keep_the_order(pool):
    assert sky.gather() >> pool == ()
    assert sky.gather(*map(add, range(50))) >> pool == tuple(range(50))
    assert add.map([1, 2], [10, 20]) >> pool == (11, 22)
    # More than may be open at once.
    assert pool.map(abs, range(-25_000, 0)) == list(range(25_000, 0, -1))


@pytest.mark.parametrize("ordered", [True, False])
def test_a_streamed_gather_gives_results_before_the_last(pool, tmp_path, ordered):
    calls = [echo("quick"), after(tmp_path / "go", "slow")]
    results = sky.gather(*(calls if ordered else calls[::-1]), stream=True, ordered=ordered) >> pool
    assert next(results) == "quick"
    (tmp_path / "go").touch()
    assert list(results) == ["slow"]


def test_quick_calls_are_not_stuck_behind_one_that_turns_out_slow(pool, tmp_path):
    pool.map(after, ["/"] * 500, range(500))
    paths = ["/"] * 100 + [tmp_path / "go"] + ["/"] * 399
    results = sky.gather(*map(after, paths, range(500)), stream=True, ordered=False) >> pool
    assert sorted(next(results) for _ in range(499)) == [*range(100), *range(101, 500)]
    (tmp_path / "go").touch()
    assert list(results) == [100]


def test_futures_are_awaitable_and_async_functions_run(pool):
    @sky.function
    async def double(number):
        await asyncio.sleep(0.01)
        return 2 * number

    async def main():
        return await asyncio.gather(double(1) > pool, double(2) > pool)

    assert asyncio.run(main()) == [2, 4]
    assert {each.result() for each in concurrent.futures.as_completed([add(n) > pool for n in range(3)])} == {0, 1, 2}


def test_threads_share_a_pool(pool):
    with concurrent.futures.ThreadPoolExecutor(8) as threads:
        assert list(threads.map(lambda n: add(n, n) >> pool, range(300))) == list(range(0, 600, 2))


def test_a_generator_streams_runs_only_a_little_ahead_and_is_closed(pool, tmp_path):
    @sky.function
    def count(folder):
        try:
            for number in range(10**9):
                (folder / "at").write_text(str(number))
                yield number
        finally:
            (folder / "closed").touch()

    stream = count(tmp_path) >> pool
    assert [next(stream) for _ in range(40)] == list(range(40))
    stream.close()
    until((tmp_path / "closed").exists)
    assert int((tmp_path / "at").read_text() or 0) < 60


def test_generators_elsewhere(pool):
    @sky.function
    async def letters():
        for letter in "ab":
            yield letter

    @sky.function
    def failing():
        yield np.ones(100_000)
        raise KeyError("late")

    async def read():
        return [letter async for letter in letters() >> pool]

    assert asyncio.run(read()) == ["a", "b"]
    assert letters() @ pool == [["a", "b"]] * 2
    stream = failing() >> pool
    assert next(stream).sum() == 100_000
    with pytest.raises(KeyError, match="late"):
        next(stream)


def test_prints_come_before_the_result_and_name_their_node(pool, capsys):
    @sky.function
    def talk():
        import sys

        print("héllo", sky.instance_info().node)
        print("oh", file=sys.stderr)

    talk() @ pool
    out, err = capsys.readouterr()
    assert sorted(out.splitlines()) == ["[node 0] héllo 0", "[node 1] héllo 1"]
    assert sorted(err.splitlines()) == ["[node 0] oh", "[node 1] oh"]


def test_a_child_process_is_heard_too(pool, capsys):
    sky.function(os.system)("echo from a child") >> pool
    heard = []
    assert until(lambda: heard.append(capsys.readouterr().out) or "from a child" in "".join(heard))


def test_a_function_sees_the_present_values_of_what_it_refers_to(pool):
    factor, seen = 2, []
    scaled = sky.function(lambda number: number * factor + len(seen))
    assert scaled(1) >> pool == 2
    factor = 5
    assert scaled(1) >> pool == 5
    seen.append(0)
    assert scaled(1) >> pool == 6


def test_methods_and_many_functions(pool):
    class Model:
        weight = 3

        @sky.function
        def apply(self, number):
            return self.weight * number

    assert Model().apply(2) >> pool == 6
    assert [sky.function(lambda n=n: n)() >> pool for n in range(300)] == list(range(300))


@pytest.mark.parametrize("size", [0, 65_500, 65_537, 2**20, 2**21 + 1])
def test_payloads_of_every_size_come_back_whole(pool, size):
    data = os.urandom(size)
    assert echo(data) >> pool == data
    assert [each.tobytes() for each in echo(np.frombuffer(data, "u1")) @ pool] == [data] * 2


def test_220_megabytes_arrive_intact_and_writable_while_other_calls_go_on(pool):
    array = np.random.default_rng(0).integers(0, 2**60, 220 * 2**20 // 8)

    @sky.function
    def bump(values):
        values += 1
        return values

    future, meanwhile = bump(array) > pool, 0
    while not future.done():
        meanwhile += add(1) >> pool
    assert np.array_equal(future.result(), array + 1)
    assert meanwhile > 10


def test_a_large_result_waits_for_a_caller_that_is_slow_to_read(pool):
    def hog():
        # It holds the interpreter's lock.
        while not done.is_set():
            sum(range(500_000))

    done = threading.Event()
    threading.Thread(target=hog).start()
    try:
        assert [len(each) for each in sky.function(np.ones)(2**25, "u1") @ pool] == [2**25] * 2
    finally:
        done.set()


def test_a_function_may_hold_a_large_value(pool):
    table = os.urandom(20 * 2**20)
    digest = sky.function(lambda salt: hashlib.md5(table + salt).hexdigest())
    assert digest(b"x") >> pool == digest.local(b"x")


def test_later_changes_do_not_reach_a_started_call(pool):
    array = np.zeros(2**21)
    future = sky.function(np.sum)(array) > pool
    array += 1
    assert future.result() == 0


def test_instance_info_and_shard(pool):
    @sky.function
    def look():
        info = sky.instance_info()
        numbers, squares = sky.shard(list(range(5)), np.arange(5) ** 2)
        return info.node, info.total_nodes, info.is_head, numbers, squares.tolist()

    assert look() @ pool == [(0, 2, True, [0, 2, 4], [0, 4, 16]), (1, 2, False, [1, 3], [1, 9])]
    assert (look() >> pool)[3] == look.local()[3] == [0, 1, 2, 3, 4]
    shuffled = sky.function(lambda: sky.shard(list(range(9)), shuffle=True, seed=1, drop_last=True))() @ pool
    assert [len(share) for share in shuffled] == [4, 4]
    assert len({*shuffled[0], *shuffled[1]}) == 8


def test_log_appends_to_the_metrics_file(pool):
    @sky.function
    def train():
        sky.log(step=3, loss=np.float32(0.5))
        return Path(os.environ["SKYLIFT_METRICS"]).read_text()

    assert train() >> pool == '{"step": 3, "loss": 0.5}\n'


def test_scikit_learn_searches_over_the_pool(pool):
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import GridSearchCV

    x = np.random.default_rng(0).normal(size=(60, 3))
    scoring = {"fit": "r2", "node": lambda *_: int(os.environ["SKYLIFT_NODE_RANK"])}
    search = GridSearchCV(Ridge(), {"alpha": [0.01, 10, 1000]}, scoring=scoring, refit="fit", n_jobs=-1)
    with pool.joblib():
        search.fit(x, x @ [1, 2, 3])
    assert search.best_params_ == {"alpha": 0.01}
    assert {node for split in range(5) for node in search.cv_results_[f"split{split}_test_node"]} == {0, 1}
