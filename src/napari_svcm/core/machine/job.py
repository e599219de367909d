"""The one way long work runs: in chunks on a thread pool, with progress and cancellation."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self, TypeVar

from threadpoolctl import ThreadpoolController

from napari_svcm.core.machine.allowance import usable_cores
from napari_svcm.core.machine.memory import Memory
from napari_svcm.errors import InputError

Progress = Callable[[str, float], object]
"""Called with a stage's name and the share of it that is done. Raising `Cancelled` stops the work."""

Item = TypeVar("Item")
Output = TypeVar("Output")

POLL_SECONDS = 0.1  # between reports while waiting, so that a cancel is heard


@dataclass
class _Span:
    """The part of a stage's progress bar that the running code fills."""

    stage: str = "Working"
    start: float = 0.0
    width: float = 1.0


class Job:
    """Threads, memory and progress for one call. Use it as a context manager.

    Callers cut their work into chunks whose size does not depend on `threads`,
    and `map` keeps their order, so the results do not depend on it either.
    """

    def __init__(
        self,
        threads: int | None = None,
        progress: Progress | None = None,
        memory: float | Memory | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> None:
        if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
            raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")
        if progress is not None and not callable(progress):
            raise InputError("progress must be a function of (stage, fraction), or None.")
        self.threads = int(threads or usable_cores())
        self.memory = memory if isinstance(memory, Memory) else Memory(memory, scratch)
        self._progress = progress
        self._span, self._subject = _Span(), ""
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        _serial_blas.acquire()
        if self.threads > 1:
            self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="svcm")
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None
        _serial_blas.release()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Start a progress bar of its own."""
        with self._within(_Span(f"{name} ({self._subject})" if self._subject else name)):
            self.report(0.0)
            yield
            self.report(1.0)

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Name what the stages within are for, where they come more than once."""
        outer, self._subject = self._subject, subject
        try:
            yield
        finally:
            self._subject = outer

    @contextmanager
    def part(self, index: float, count: float, width: float = 1.0) -> Iterator[None]:
        """Report into part `index` of `count` equal parts of the present bar, or `width` such parts."""
        span = self._span
        unit = span.width / count
        with self._within(_Span(span.stage, span.start + index * unit, width * unit)):
            yield

    def report(self, fraction: float) -> None:
        self.memory.trim()
        if self._progress:
            self._progress(self._span.stage, min(self._span.start + fraction * self._span.width, 1.0))

    def stream(self, work: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        """Yield `work(item)` in order, reporting from the calling thread after each."""
        pending: deque[Future[Output]] = deque()
        try:
            for done, item in enumerate(items):
                if self._pool:
                    ahead = items[done + len(pending) : done + 3 * self.threads]
                    pending.extend(self._pool.submit(self._trimmed, work, later) for later in ahead)
                    while wait([pending[0]], POLL_SECONDS).not_done:
                        self.report(done / len(items))
                    output = pending.popleft().result()
                else:
                    output = work(item)
                self.report((done + 1) / len(items))
                yield output
        finally:
            for future in pending:
                future.cancel()

    def map(self, work: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        """Like `stream`, but the threads help themselves: waking this one for each item takes from them."""
        if not self._pool:
            return list(self.stream(work, items))
        waiting = deque(enumerate(items))
        outputs: dict[int, Output] = {}
        errors: dict[int, Exception] = {}

        def take() -> None:
            with suppress(IndexError):
                while not errors:
                    index, item = waiting.popleft()
                    try:
                        outputs[index] = self._trimmed(work, item)
                    except Exception as error:
                        errors[index] = error

        try:
            takers = [self._pool.submit(take) for _ in range(min(self.threads, len(items)))]
            while wait(takers, POLL_SECONDS).not_done:
                self.report(len(outputs) / len(items))
        finally:
            waiting.clear()
        for taker in takers:
            taker.result()
        if errors:
            raise errors[min(errors)]
        self.report(1.0)
        return [outputs[index] for index in range(len(items))]

    def aside(self, work: Callable[[], Output]) -> Callable[[], Output]:
        """Start short work that fills a gap between two maps. The function returned waits for its outcome."""
        if self._pool:
            return self._pool.submit(work).result
        outcome = work()
        return lambda: outcome

    def _trimmed(self, work: Callable[[Item], Output], item: Item) -> Output:
        self.memory.trim()
        return work(item)

    @contextmanager
    def _within(self, span: _Span) -> Iterator[None]:
        outer, self._span = self._span, span
        try:
            yield
        finally:
            self._span = outer


def chunks(count: int, size: int, start: int = 0) -> list[slice]:
    """Cut `range(start, count)` into slices of `size`."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(start, count, size)]


class _SerialBlas:
    """Keeps BLAS to one thread while any job runs: its own threads would fight ours and change sums."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0
        self._controller: Any = None
        self._limiter: Any = None

    def acquire(self) -> None:
        with self._lock:
            if self._jobs == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._jobs += 1

    def release(self) -> None:
        with self._lock:
            self._jobs -= 1
            if self._jobs == 0:
                self._limiter.restore_original_limits()


_serial_blas = _SerialBlas()
