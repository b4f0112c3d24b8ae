"""Values as bytes. Large buffers, such as arrays, travel beside the pickle rather than being copied into it."""

import io
import pickle
import struct
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import cloudpickle

from ._frames import DATA_BYTES, MAX_INLINE_BYTES

PLAIN_TYPES = frozenset({type(None), bool, int, float, str, bytes})
_ALIGNMENT = 64
_PICKLE_START = 0x80


def _reduce_code(code: CodeType) -> tuple[Any, ...]:
    """cloudpickle leaves the file's name out, and stacks would be of little use without it."""
    make, fields = cloudpickle.Pickler.dispatch_table[CodeType](code)
    return make, tuple(code.co_filename if type(each) is str and each == "<dynamic-code>" else each for each in fields)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    dispatch_table = cloudpickle.Pickler.dispatch_table.new_child({CodeType: _reduce_code})


def pickled(value: object, keeps_inside: Callable[[pickle.PickleBuffer], bool] | None = None) -> bytes:
    file = io.BytesIO()
    _Pickler(file, 5, keeps_inside).dump(value)
    return file.getvalue()


class Parts:
    """A payload that is too long for one frame."""

    def __init__(self, views: list[memoryview]) -> None:
        self.views = views
        self.size = sum(len(view) for view in views)

    def pieces(self) -> Iterator[memoryview]:
        for view in self.views:
            for at in range(0, len(view), DATA_BYTES):
                yield view[at : at + DATA_BYTES]


def dumps(value: object, *, is_plain: bool = False, copy: bool = False) -> bytes | Parts:
    """With `copy`, later changes to the value's arrays do not reach the payload."""
    apart: list[memoryview] = []
    if is_plain:
        data = pickle.dumps(value, 5)
    else:

        def keeps_inside(buffer: pickle.PickleBuffer) -> bool:
            view = buffer.raw()
            if len(view) >= MAX_INLINE_BYTES:
                apart.append(memoryview(view.tobytes()) if copy else view)
            return len(view) < MAX_INLINE_BYTES

        data = pickled(value, keeps_inside)
    if not apart:
        return data if len(data) <= MAX_INLINE_BYTES else Parts([memoryview(data)])
    parts = [memoryview(data), *apart]
    views = [memoryview(struct.pack(f"<II{len(parts)}Q", 0, len(parts), *map(len, parts)))]
    size = len(views[0])
    for part in parts:
        views += [memoryview(bytes(-size % _ALIGNMENT)), part]
        size += -size % _ALIGNMENT + len(part)
    return Parts(views)


def loads(data: bytes | memoryview) -> Any:
    if data[0] == _PICKLE_START:
        return pickle.loads(data)
    (count,) = struct.unpack_from("<I", data, 4)
    at, parts = 8 + 8 * count, []
    for size in struct.unpack_from(f"<{count}Q", data, 8):
        at += -at % _ALIGNMENT
        parts.append(data[at : at + size])
        at += size
    return pickle.loads(parts[0], buffers=parts[1:])
