from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

LANES: int
STEEPEST: float

class System:
    def __init__(self, **description: Any) -> None: ...

class Problem:
    def __init__(self, **description: Any) -> None: ...
    @property
    def rank_tolerance(self) -> float: ...

def fit(
    problem: Problem, jobs: object, workers: int, progress: Callable[[int], None] | None, /
) -> dict[str, Any]: ...
def evaluate(
    problem: Problem,
    points: ArrayLike,
    sensitivities: bool,
    values: bool,
    tight: bool,
    workers: int,
    progress: Callable[[int], None] | None,
    /,
) -> dict[str, Any]: ...
