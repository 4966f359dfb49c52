"""Rows in the memory of the host or of a GPU, dense or sparse."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

from .._backends import Array, Backend, DType, Kernels
from .._backends.csr_kernels import Csr
from .storage import Combine, Job, Storage, Stored, pairwise, rows_of

Results = Iterator[tuple[slice, Any]]


@dataclass(frozen=True)
class Memory(Storage):
    """Each thread takes a fixed run of blocks, so that results do not depend on timing."""

    a: Any
    kernels: Kernels
    offset: int = 0  # the global number of the first row, where this is part of a larger matrix
    threaded: bool = True

    @classmethod
    def of(cls, backend: Backend, a: Any) -> Memory:
        stored = a.data if isinstance(a, Csr) else a
        return cls(a, backend.kernels(sparse=stored is not a, entries=stored.size))

    @property
    def workers(self) -> int:
        return self.backend.workers() if self.threaded else 1

    def fold(self, job: Job, combine: Combine) -> Any:
        return pairwise(self._share(job, lambda results: pairwise((part for _, part in results), combine)), combine)

    def map(self, job: Job, tail: tuple[int, ...], dtype: DType) -> Array:
        out = self.backend.xp.empty((self.shape[0], *tail), dtype)

        def fill(results: Results) -> None:
            for place, part in results:
                out[place] = part

        self._share(job, fill)
        return out

    def take(self, indices: Array, factors: Array, dtype: DType) -> Array:
        return self.kernels.take(self.a, indices, factors, dtype)

    def transposed(self) -> Storage:
        return replace(self, a=self.kernels.transpose(self.a))

    def _share(self, job: Job, consume: Callable[[Results], Any]) -> list[Any]:
        n = self.shape[0]
        count = -(-n // job.height)
        workers = min(self.workers, count) if count > 1 else 1
        each = min(-(-count // workers), n // workers)
        stopped = threading.Event() if workers > 1 else None

        def results(worker: int) -> Results:
            for index in range(worker * each, (worker + 1) * each):
                if stopped and stopped.is_set():
                    return
                start, stop = n * index // (workers * each), n * (index + 1) // (workers * each)
                operands = rows_of(job.b, start, stop), rows_of(job.weights, start, stop)
                stored = Stored(self.kernels.window(self.a, start, stop - start), *operands, self.offset + start)
                yield slice(start, stop), job.task(self.kernels, stored)

        if stopped is None:
            return [consume(results(0))]
        # A pool for each pass survives a fork, and leaves the calling thread free to notice Ctrl-C.
        with ThreadPoolExecutor(workers, "gpulev") as pool:
            try:
                futures = [pool.submit(contextvars.copy_context().run, consume, results(i)) for i in range(workers)]
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            finally:
                stopped.set()
        return [future.result() for future in futures]
