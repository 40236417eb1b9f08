from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from pyident._core import System

_Floats = NDArray[np.float64]

class Lock:
    def renew(self) -> None: ...

class Ending(IntEnum):
    converged = 0
    evaluations = 1
    iterations = 2
    unbounded = 3
    stopped = 99

class Minimum:
    x: list[float]
    value: float
    iterations: int
    ending: Ending

class Hessian:
    matrix: _Floats
    error: _Floats
    step: list[float]

class PlainFunction:
    def __init__(
        self,
        call: Callable[[_Floats], float],
        x: _Floats,
        value: float,
        lower: _Floats,
        upper: _Floats,
        /,
    ) -> None: ...
    def differentiate(self, steps: _Floats, tol: float, /) -> Hessian: ...
    def minimise(
        self,
        line_search: bool,
        tol: float,
        xatol: float,
        fatol: float,
        maxfev: int,
        maxiter: int,
        go_on: Callable[[_Floats, float], bool],
        /,
    ) -> Minimum: ...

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
