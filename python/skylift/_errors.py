MISSING_MODULE = "Add it to the pool's image, or use image=sky.Image.snapshot()."


class SkyliftError(Exception):
    """A refusal, whose message names the cause and the fix. `code` is as in the HTTP API."""

    __module__ = "skylift"

    def __init__(self, message: str, code: str = "invalid") -> None:
        super().__init__(message)
        self.code = code


class WorkerCrashed(SkyliftError):
    """The process that ran the call exited or was killed. Another has taken its place."""

    __module__ = "skylift"


class NodeLost(SkyliftError):
    """The call's node, or the server, went away. The call may or may not have run."""

    __module__ = "skylift"


class RemoteError(Exception):
    """The base of a stand-in for a remote exception whose class cannot be had here. It bears that class's name."""

    __module__ = "skylift"
