from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pyident._core import System

_Floats = NDArray[np.float64]

class Lock:
    def renew(self) -> None: ...

def descend(
    cost: Callable[[_Floats], float],
    start: _Floats,
    cost_at_start: float,
    edges: _Floats,
    lower: _Floats,
    upper: _Floats,
    line_search: bool,
    spread: float,
    extent: float,
    /,
) -> None: ...
def differentiate(
    cost: Callable[[_Floats], float],
    size: int,
    step: float,
    tolerance: float,
    halvings: int,
    doublings: int,
    /,
) -> tuple[_Floats, float]: ...
def with_black_box(
    system: System,
    owner: object,
    address: int,
    data: int,
    lock: Lock | None,
    predictors: Sequence[int],
    values: Sequence[int],
    /,
) -> System: ...
def open_capsule(capsule: object, /) -> tuple[int, int, str]: ...
