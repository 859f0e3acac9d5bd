"""Plain Python threads around kernels that release the GIL.

Numba's own threading layers are not safe both across a fork and under concurrent callers. Threads
that live only as long as one piece of work are.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from numbers import Integral
from typing import Self, TypeVar

from spn.errors import NetError

T = TypeVar("T")
R = TypeVar("R")


def thread_count(threads: int | None) -> int:
    """`threads` once checked, or every core that this process may use."""
    if threads is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not isinstance(threads, Integral) or threads < 1:
        raise NetError(f"threads must be a whole number from 1 up, not {threads!r}")
    return int(threads)


class Team:
    """`size` threads, the caller among them, for the length of a `with` block."""

    def __init__(self, threads: int | None) -> None:
        self.size = thread_count(threads)
        self._others = ThreadPoolExecutor(self.size - 1) if self.size > 1 else None

    def map(self, work: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        """`work` on each part, side by side. The first part runs in the calling thread.

        An error is raised only once every part has ended, so its handler may free what they use.
        """
        parts = list(parts)
        if self._others is None or not parts:
            return [work(part) for part in parts]
        pending = [self._others.submit(work, part) for part in parts[1:]]
        try:
            return [work(parts[0]), *(future.result() for future in pending)]
        except Exception:
            wait(pending)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._others is not None:
            self._others.shutdown(cancel_futures=True)
