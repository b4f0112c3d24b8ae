from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from joblib import parallel_config
from joblib._parallel_backends import AutoBatchingMixin, ParallelBackendBase, SequentialBackend

from ._function import Pending
from ._future import Future

if TYPE_CHECKING:
    from ._pool import Compute


def _run_batch(batch: Callable[[], Any]) -> Any:
    return batch()


class PoolBackend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    supports_retrieve_callback = True
    default_n_jobs = -1

    def __init__(self, pool: "Compute") -> None:
        super().__init__()
        self._pool = pool
        self._open: set[Future[Any]] = set()

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        if n_jobs is not None and n_jobs > 0:
            return n_jobs
        info = self._pool._dispatch().session.info
        # As many as it may grow to. With one, joblib would run everything here.
        return max(2, int(info["max_nodes"] * max(1, info["slots"] / max(1, info["nodes"]))))

    def submit(self, func: Callable[[], Any], callback: Callable[[Any], None] | None = None) -> Future[Any]:
        future = Pending[Any](_run_batch, (func,), {}) > self._pool
        self._open.add(future)
        future.add_done_callback(self._open.discard)
        if callback:
            future.add_done_callback(callback)
        return future

    #: Its name before joblib 1.5.
    apply_async = submit

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        return future.result()

    def get_nested_backend(self) -> tuple[Any, None]:
        # The pool has a slot for each CPU already.
        return SequentialBackend(nesting_level=(self.nesting_level or 0) + 1), None

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for future in list(self._open):
            future.cancel()

    def terminate(self) -> None:
        self.reset_batch_stats()


def use_pool(pool: "Compute") -> AbstractContextManager[object]:
    context: AbstractContextManager[object] = parallel_config(backend=PoolBackend(pool), n_jobs=-1)
    return context
