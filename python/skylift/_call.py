"""One call on its way, and what its replies mean."""

import json
from concurrent.futures import CancelledError
from queue import SimpleQueue
from typing import Any

from . import _frames as frames
from ._definitions import Definition
from ._errors import NodeLost, SkyliftError, WorkerCrashed
from ._payload import Parts, loads

#: The kind of a reply that is an exception made here.
RAISE = 0
#: A call, the kind of frame, the index in a broadcast, and the body.
Reply = tuple["Call", int, int, Any]


class Call:
    __slots__ = (
        "definition",
        "flags",
        "has_yielded",
        "id",
        "inbox",
        "left",
        "owner",
        "payload",
        "retries",
        "timeout_ms",
    )

    def __init__(
        self,
        definition: Definition | None,
        payload: bytes | Parts,
        flags: int,
        timeout_ms: int,
        retries: int | None,
        inbox: "SimpleQueue[Reply]",
        owner: Any,
    ) -> None:
        self.definition = definition
        self.payload = payload
        self.flags = flags
        self.timeout_ms = timeout_ms
        self.retries = retries
        self.inbox = inbox
        #: For whoever reads the inbox.
        self.owner = owner
        self.id = 0
        #: How many results are still to come.
        self.left = 1
        self.has_yielded = False


def value_of(kind: int, body: Any) -> Any:
    """Gives what the function returned or yielded, or raises what it raised or what befell it."""
    if kind == frames.RESULT or kind == frames.ITEM:
        try:
            return loads(body)
        except ImportError as error:
            raise SkyliftError(
                f"The result cannot be read here: {error}. Install that, or return plain values."
            ) from error
    if kind == frames.ERROR:
        from ._exceptions import rebuild

        raise rebuild(loads(body))
    if kind == RAISE:
        raise body
    failure = json.loads(body)
    message = failure["message"]
    if failure["kind"] == "lost":
        raise NodeLost(f"{message} To have such calls run again, set retries.", "unreachable")
    if failure["kind"] == "crashed":
        raise WorkerCrashed(message, "internal")
    raise (TimeoutError if failure["kind"] == "timeout" else CancelledError)(message)
