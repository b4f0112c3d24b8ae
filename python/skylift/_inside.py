"""What code can ask where it runs: in a remote function, in a job's script, or on a laptop with neither."""

import json
import os
from typing import Any, NamedTuple, TypeVar, overload

T = TypeVar("T")
U = TypeVar("U")

#: A worker sets these: what the server has told it, and which part of a broadcast it is running.
told: dict[str, Any] = {}
part: tuple[int, int] | None = None


class InstanceInfo(NamedTuple):
    node: int
    total_nodes: int
    #: Node 0's address, and a port that is free there.
    head_addr: str
    head_port: int
    #: Among all the processes of a framework's job, and among those of this node.
    rank: int
    total_ranks: int
    local_rank: int
    role: str | None
    #: How many GPUs this process sees.
    gpus: int

    @property
    def is_head(self) -> bool:
        return self.node == 0


def _number(name: str, otherwise: int) -> int:
    return int(os.environ.get(f"SKYLIFT_{name}") or otherwise)


def instance_info() -> InstanceInfo:
    """Where this process stands. Outside Skylift, it is the only node."""
    node = told.get("node", _number("NODE_RANK", 0))
    total = told.get("total_nodes", _number("NUM_NODES", 1))
    is_gang = told.get("is_gang", True)
    return InstanceInfo(
        node=node,
        total_nodes=part[1] if part and not is_gang else total,
        head_addr=told.get("head_addr") or os.environ.get("SKYLIFT_NODE_IPS", "127.0.0.1").split()[0],
        head_port=told.get("head_port") or _number("RENDEZVOUS_PORT", 0),
        rank=_number("RANK", 0) if is_gang else node,
        total_ranks=_number("NUM_RANKS", 1) if is_gang else part[1] if part else total,
        local_rank=_number("LOCAL_RANK", 0),
        role=os.environ.get("SKYLIFT_ROLE"),
        gpus=len([name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]),
    )


@overload
def shard(data: T, /, *, shuffle: bool = False, seed: int = 0, drop_last: bool = False) -> T: ...
@overload
def shard(first: T, second: U, /, *, shuffle: bool = False, seed: int = 0, drop_last: bool = False) -> tuple[T, U]: ...
@overload
def shard(*data: Any, shuffle: bool = False, seed: int = 0, drop_last: bool = False) -> tuple[Any, ...]: ...
def shard(*data: Any, shuffle: bool = False, seed: int = 0, drop_last: bool = False) -> Any:
    """This rank's share of sequences, arrays or tables of one length. A call that is no broadcast gets the whole."""
    if any(isinstance(each, dict | set) or not hasattr(each, "__len__") for each in data):
        raise TypeError("shard takes lists, arrays or tables. Make a list of anything else first.")
    if len({len(each) for each in data}) != 1:
        raise ValueError(f"shard takes sequences of one length, not of {[len(each) for each in data]}.")
    index, count = _number("RANK", 0), _number("WORLD_SIZE", 1)
    if told and not (part and told["is_gang"]):
        index, count = part or (0, 1)
    size = len(data[0])
    # An evaluator, say, is not among those that share the data.
    rows = slice(index, size - size % count if drop_last else size, count) if index < count else slice(None)
    if not shuffle:
        shares = [getattr(each, "iloc", each)[rows] for each in data]
    else:
        import random

        order = random.Random(seed).sample(range(size), size)[rows]
        shares = [
            getattr(each, "iloc", each)[order] if hasattr(each, "shape") else [each[at] for at in order]
            for each in data
        ]
    return shares[0] if len(shares) == 1 else tuple(shares)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def log(metrics: dict[str, Any] | None = None, /, **more: Any) -> None:
    """Records metrics, as in `log(step=3, loss=0.41)`. Outside Skylift it does nothing."""
    line = json.dumps({**(metrics or {}), **more}, default=_plain)
    if path := os.environ.get("SKYLIFT_METRICS"):
        with open(path, "a", encoding="utf-8") as file:
            file.write(f"{line}\n")
