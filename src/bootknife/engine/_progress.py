"""A progress bar that appears by itself when a job turns out to be long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_DELAY = 2.0  # seconds


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], None] | None]:
    if wanted is False or (wanted is None and not _watched()):
        yield None
        return
    bar = None
    due, done = time.monotonic() + (0 if wanted else _DELAY), 0

    def tick(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is not None:
            bar.update(count)
        elif time.monotonic() >= due:
            from tqdm.auto import tqdm

            bar = tqdm(total=total, initial=done, unit=" resamples", leave=False)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()
