import codecs
import sys
from contextlib import suppress

_SLOTS_PER_NODE = 4096


class Printer:
    """Shows workers' output as this program's own. With several nodes, each line says which it is from."""

    def __init__(self) -> None:
        self.names_nodes = False
        self._decoders: dict[tuple[int, int], codecs.IncrementalDecoder] = {}
        #: For each descriptor, the source whose line is unfinished, and its last character.
        self._open: dict[int, tuple[int, str]] = {}

    def show(self, source: int, descriptor: int, data: bytes) -> None:
        if (source, descriptor) not in self._decoders:
            self._decoders[source, descriptor] = codecs.getincrementaldecoder("utf-8")("replace")
        text = self._decoders[source, descriptor].decode(data)
        if not text:
            return
        prefix = f"[node {source // _SLOTS_PER_NODE}] " if self.names_nodes and source >= 0 else ""
        owner, last = self._open.pop(descriptor, (source, "\n"))
        # A progress bar gives way to the next, rather than taking a line for each frame.
        shown = "\n" if owner != source and "\r" not in (last, text[0]) else ""
        last = last if owner == source else "\n"
        for line in text.splitlines(keepends=True):
            shown += prefix + line if last in "\r\n" and line != "\r" else line
            last = line[-1]
        if last != "\n":
            self._open[descriptor] = (source, last)
        stream = sys.stdout if descriptor == 1 else sys.stderr
        # A closed pipe here is no reason to fail the calls.
        with suppress(OSError, ValueError, AttributeError):
            encoding = stream.encoding or "utf-8"
            stream.write(shown.encode(encoding, "replace").decode(encoding))
            stream.flush()
