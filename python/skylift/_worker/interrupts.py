import signal
from threading import get_ident


class Interrupts:
    """Turns SIGINT into one KeyboardInterrupt in the running call. Inside `with` it waits, so no frame is cut."""

    def __init__(self) -> None:
        self.is_armed = False
        self.is_due = False
        self._depth = 0
        self._main = get_ident()
        signal.signal(signal.SIGINT, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        if self.is_armed:
            self.is_due = True
            self._raise_if_due()

    def _raise_if_due(self) -> None:
        if self.is_due and self.is_armed and self._depth == 0:
            self.is_armed = False
            raise KeyboardInterrupt

    def __enter__(self) -> None:
        if get_ident() == self._main:
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        if get_ident() == self._main:
            self._depth -= 1
            self._raise_if_due()
