"""One fit's numbers as the core gives them, and the distributions that go with them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pyident._core import FitResults, Role
from pyident.arrays import Floats
from pyident.checks import number
from pyident.errors import PyidentError

ON_BOUND = (Role.at_lower, Role.at_upper)
UNDETERMINED = (Role.no_effect, Role.compensated)


@dataclass(frozen=True, eq=False)
class Solution:
    theta: Floats
    roles: NDArray[np.uint8]
    status: int
    cost: float  # see noise/whitening.hpp
    wrss: float
    sigma: float
    cost_per_variance: float  # the rise of the cost at one standard error
    offset: float
    observations: int
    dof: int
    evaluations: int
    failures: int
    stiff: bool
    covariance: Floats
    factor: Floats  # R, with RᵀR = JᵀJ

    @classmethod
    def of(cls, results: FitResults, job: int = 0) -> "Solution":
        arrays = {name: getattr(results, name)[job] for name in ("theta", "roles", "covariance")}
        numbers = {name: getattr(results, name).item(job) for name in _NUMBERS}
        stiff = results.stiff.item(job) != 0
        return cls(**arrays, **numbers, stiff=stiff, factor=results.factor[job].T)

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def tested(self) -> NDArray[np.bool_]:
        """The parameters that are not on a bound."""
        return ~np.isin(self.roles, ON_BOUND)


class DeferredSolution(Solution):
    """It has θ and the log-likelihood there. The rest is computed when it is first read."""

    loglik: float

    def __init__(self, theta: Floats, loglik: float, solve: Callable[[], Solution]) -> None:
        vars(self).update(theta=theta, loglik=loglik, _solve=cache(solve))

    def __getattr__(self, name: str) -> Any:
        if name not in Solution.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self._solve(), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, tuple(getattr(self, field.name) for field in fields(self))


_NUMBERS = [field.name for field in fields(Solution) if field.type in (int, float)]


def check_level(level: float) -> float:
    if not 0 < number(level, "level") < 1:
        raise PyidentError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    return float(level)


def region_size(level: float, p: ArrayLike, dof: ArrayLike, known: bool) -> Any:
    """p·F(level; p, dof), or the χ² quantile where the noise is known."""
    from scipy import special

    if known:
        return special.chdtri(p, 1 - check_level(level))
    return np.multiply(p, special.fdtri(p, dof, check_level(level)))


def tail_probability(size: ArrayLike, p: ArrayLike, dof: ArrayLike, known: bool) -> Any:
    """One minus the level at which `region_size` is `size`."""
    from scipy import special

    return special.chdtrc(p, size) if known else special.fdtrc(p, dof, np.divide(size, p))


def intervals(lower: ArrayLike, upper: ArrayLike, names: Any) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack([lower, upper]), names, index_of(["lower", "upper"]))


def index_of(names: Iterable[str]) -> pd.Index:
    """pandas takes as long to make an index of text as the core does for a small fit."""
    return _index(tuple(names)).view()


@lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)
