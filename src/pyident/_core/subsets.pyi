"""As in src/cpp/subsets. `columns` has a row for each parameter, of length 1 or 0."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

def all(columns: ArrayLike, singular: float, counts: Sequence[int], /) -> NDArray[np.float64]: ...
def best(
    columns: ArrayLike, singular: float, guess: Sequence[int], budget: int, /
) -> tuple[list[int], int]: ...
def largest(
    columns: ArrayLike, threshold: float, most: int, budget: int, /
) -> tuple[list[int], int]: ...
def minimal(
    columns: ArrayLike, threshold: float, most: int, budget: int, /
) -> tuple[list[list[int]], int, bool]: ...
