"""What the benchmark suites share: fair timing, and the rows of the result table.

A suite is a module with `run()`, which yields rows. Timings on a shared machine drift, so the
contenders take turns, and only their ratio is reported as a result.
"""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """`value` is compared with `target`: it should be at least that, or with `at_most`, no more."""

    work: str
    against: str
    value: float
    target: float | None = None
    at_most: bool = False
    unit: str = "×"
    detail: str = ""

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.value <= self.target if self.at_most else self.value >= self.target


def speedup(work: str, against: str, ours: float, theirs: float, target: float | None) -> Row:
    return Row(
        work, against, theirs / ours, target, detail=f"{duration(ours)} / {duration(theirs)}"
    )


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def take_turns(contenders: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """Each contender's median wall time in seconds, with one call of each in every round."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def require(holds: bool, what: str) -> None:
    """A speed is reported only for a right answer."""
    if not holds:
        raise SystemExit(f"The benchmark is void: {what}.")
