"""Where a long call runs, and how it reports."""

from dataclasses import dataclass

from pyident.checks import whole
from pyident.execution.progress import Progress
from pyident.execution.workers import default_workers


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    progress: Progress = False

    @property
    def threads(self) -> int:
        return default_workers() if self.workers is None else whole(self.workers, "workers")
