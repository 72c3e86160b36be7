"""What a pass over resamples needs, by which it is cut into batches. None of it changes a value."""

from __future__ import annotations

from dataclasses import dataclass

from ..design._design import Design


@dataclass(frozen=True)
class Schedule:
    """A sampler's or estimator's hints on how to run it.

    Attributes
    ----------
    scratch : int
        Floats of scratch space for each row of each resample.
    min_batch : int
        The smallest batch that is efficient.
    sums_only : bool
        It asks its draws for `sums` and `unit_totals`, and never for weights.
    slow : bool
        One resample may take long.
    serial : bool
        It may not be safe in threads, or holds the GIL.
    kernel : str, optional
        The tuned kernel that `scratch` assumes.
    floats : int
        If it needs no weights from draws that are `implicit`: all its scratch for each resample.
    sweeps : bool
        It does without the weights only where a tuned kernel can sweep the draws' tape.

    Examples
    --------
    >>> from bootknife.extend import Schedule
    >>> (Schedule(scratch=2, serial=True) | Schedule(scratch=4)).scratch
    4
    """

    scratch: int = 8
    min_batch: int = 1
    sums_only: bool = False
    slow: bool = False
    serial: bool = False
    kernel: str | None = None
    floats: int = 0
    sweeps: bool = False

    def __or__(self, other: Schedule) -> Schedule:
        """For a pass that does the work of both."""
        return Schedule(
            max(self.scratch, other.scratch),
            max(self.min_batch, other.min_batch),
            self.sums_only and other.sums_only,
            self.slow or other.slow,
            self.serial or other.serial,
            floats=self.floats + other.floats if self.floats and other.floats else 0,
            sweeps=self.sweeps or other.sweeps,
        )


def products_of(features: int, design: Design, scratch: int = 1) -> Schedule:
    """For sums of so many features, with `scratch` floats for each sum."""
    floats = scratch * features * design.groups.count
    return Schedule(1 + floats // design.n, min(4 * features, 64), True, floats=4 + floats)
