"""Run batches on a pool of threads. The kernels release the GIL.

Numba's own threading layers can abort under `fork` or concurrent callers, so they are not used.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

_lock = threading.Lock()
_users = 0
_limiter: Any = None


def _after_fork() -> None:
    global _lock, _users
    _lock, _users = threading.Lock(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's threads from fighting ours. The last caller out restores the setting."""
    global _users, _limiter
    with _lock:
        if _users == 0:
            _limiter = _controller().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limiter.restore_original_limits()


def share(work: Callable[[], bool], workers: int) -> None:
    """Call `work` from `workers` threads, this one included, until it returns False.

    An error or Ctrl-C stops the other threads after the call that each is in.
    """
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            while not errors and work():
                pass
        except BaseException as error:
            errors.append(error)

    helpers = [
        threading.Thread(target=contextvars.copy_context().run, args=(drain,), daemon=True)
        for _ in range(workers - 1)
    ]
    for thread in helpers:
        thread.start()
    drain()
    if not (errors and isinstance(errors[0], KeyboardInterrupt)):
        for thread in helpers:
            thread.join()
    if errors:
        raise errors[0]
