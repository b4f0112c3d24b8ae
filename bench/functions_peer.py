"""One measurement of remote functions, by Skylift or by Ray. Usage: TOOL WHAT [INFRA NODES]. It prints JSON."""

import json
import os
import socket
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SLOTS = 2
GIGABYTE = 10**9
#: Runs a function on one item, and on many.
Ways = tuple[Callable[[Any, Any], Any], Callable[[Any, Any], list[Any]], Callable[[Any], Any]]


def nothing(_: object) -> None:
    pass


def nap(_: object) -> tuple[int, float, float]:
    start = time.perf_counter()
    time.sleep(0.1)
    return os.getpid(), start, time.perf_counter()


def last(array: Any) -> int:
    return int(array[-1])


@contextmanager
def skylift_pool(infra: str = "local", nodes: str = "1") -> Iterator[Ways]:
    import skylift as sky

    with sky.Compute(infra=infra, nodes=int(nodes), slots=SLOTS // int(nodes)) as pool:
        yield lambda fn, item: fn(item) >> pool, pool.map, sky.function


@contextmanager
def ray_cluster(*_: str) -> Iterator[Ways]:
    import ray

    ray.init(num_cpus=SLOTS, include_dashboard=False, log_to_driver=False, logging_level="error")
    try:
        yield lambda fn, item: ray.get(fn.remote(item)), lambda fn, items: ray.get([*map(fn.remote, items)]), ray.remote
    finally:
        ray.shutdown()


def timed(work: Callable[..., object], *args: object) -> float:
    start = time.perf_counter()
    work(*args)
    return time.perf_counter() - start


def calls(ways: Ways) -> dict[str, float]:
    one, many, wrap = ways
    fn, napper = wrap(nothing), wrap(nap)
    many(fn, range(2000))
    for _ in range(3000):
        one(fn, 0)
    trip = statistics.median(timed(one, fn, 0) for _ in range(2000))
    rate = 20_000 / timed(many, fn, range(20_000))
    many(napper, range(2 * SLOTS))
    start = time.perf_counter()
    naps = many(napper, range(30 * SLOTS))
    busy = sum(end - begin for _, begin, end in naps) / SLOTS / (time.perf_counter() - start)
    return {"trip_us": trip * 1e6, "per_second": rate, "busy": 100 * busy}


def array(ways: Ways) -> dict[str, float]:
    import numpy

    one, _, wrap = ways
    fn, data = wrap(last), numpy.ones(GIGABYTE, "uint8")
    for _ in range(SLOTS):
        one(fn, data)
    return {"seconds": statistics.median(timed(one, fn, data) for _ in range(3))}


def receive(descriptor: int) -> None:
    """The floor's far end: it takes gigabytes into fresh memory, as a worker must, and answers each with a byte."""
    import numpy

    with open(descriptor, "rb", buffering=0) as source:
        while True:
            view = memoryview(numpy.empty(GIGABYTE, "uint8"))
            while view:
                count = source.readinto(view)
                if not count:
                    return
                view = view[count:]
            os.write(1, b".")


def plain_copy(*prefix: str) -> dict[str, float]:
    """Over one socket, to a process here or one that `prefix` starts elsewhere."""
    import subprocess

    import numpy

    data = numpy.ones(GIGABYTE, "uint8")
    near, far = socket.socketpair()
    with (
        subprocess.Popen(
            [*prefix, sys.executable, os.path.abspath(__file__), "receive"], stdin=far.fileno(), stdout=far.fileno()
        ),
        near,
    ):

        def copy() -> None:
            near.sendall(data)
            near.recv(1)

        copy()
        return {"seconds": statistics.median(timed(copy) for _ in range(3))}


def main(tool: str, *rest: str) -> None:
    if tool == "receive":
        return receive(0)
    if tool == "copy":
        return print(json.dumps(plain_copy(*rest)))
    what, *where = rest
    start = time.perf_counter()
    with (skylift_pool if tool == "skylift" else ray_cluster)(*where) as ways:
        ways[0](ways[2](nothing), 0)
        figures = {"first_ms": 1000 * (time.perf_counter() - start)}
        figures |= {"calls": calls, "array": array}.get(what, lambda _: {})(ways)
        print(json.dumps(figures), flush=True)
        # While the caller reads the processes' memory.
        sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
