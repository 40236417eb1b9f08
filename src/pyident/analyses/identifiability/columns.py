"""The linear algebra of sensitivity columns. Nothing here forms SᵀS, which would lose digits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyident.arrays import Floats
from pyident.errors import PyidentError, hint_at


@dataclass(frozen=True, eq=False)
class Columns:
    """A sensitivity matrix as `unit · diag(lengths)`, rotated so that it is square.

    A singular value of unit-length columns up to `tolerance` cannot be told from zero.
    """

    names: tuple[str, ...]
    unit: Floats
    lengths: Floats
    tolerance: float

    @classmethod
    def of(cls, matrix: Floats, names: Iterable[str], tolerance: float) -> "Columns":
        lengths = column_lengths(matrix)
        unit = square_factor(matrix / np.where(lengths > 0, lengths, 1))
        return cls(tuple(names), unit, lengths, tolerance)

    def take(self, positions: Sequence[int]) -> "Columns":
        at = list(positions)
        names = tuple(self.names[j] for j in at)
        return Columns(names, square_factor(self.unit[:, at]), self.lengths[at], self.tolerance)

    def named(self, names: Iterable[str] | None) -> "Columns":
        return self if names is None else self.take(positions_in(self.names, names))

    def rank(self, smallest: float = 0.0) -> int:
        """How many singular values are above `smallest`, and above the tolerance."""
        return int((np.linalg.svdvals(self.unit) > max(smallest, self.tolerance)).sum())

    @property
    def gamma(self) -> float:
        smallest = float(np.linalg.svdvals(self.unit)[-1])
        return max(1 / smallest, 1.0) if smallest > self.tolerance else np.inf

    @property
    def condition(self) -> float:
        return self.gamma * max(float(np.linalg.svdvals(self.unit)[0]), 1.0)

    def combination(self, spread: pd.Series) -> pd.DataFrame:
        """The weakest direction: in unit-length columns, and in the parameters' own units."""
        weight = np.linalg.svd(self.unit)[2][-1]
        # Two columns tie in size, so round-off must not choose the sign.
        weight *= np.sign(weight[np.abs(weight).round(8).argmax()])
        steps = weight / np.where(self.lengths > 0, self.lengths, 1)
        change = steps / np.abs(steps).max() * [spread.at[name] for name in self.names]
        return pd.DataFrame({"weight": weight, "change": change}, list(self.names))

    def inverse(self) -> Floats:
        """K with KKᵀ = (SᵀS)⁻¹. The row of a parameter that is not determined is infinite."""
        _, values, directions = np.linalg.svd(self.unit)
        root = directions.T / np.maximum(values, self.tolerance)
        null = values <= self.tolerance
        # As in assess/covariance.cpp, so that a fit names the same parameters.
        unresolved = np.linalg.norm(root[:, null], axis=1)
        resolved = np.linalg.norm(root[:, ~null], axis=1)
        root[:, null] = 0
        root /= np.where(self.lengths > 0, self.lengths, 1)[:, None]
        root[unresolved > np.minimum(resolved, 1e-2 / self.tolerance)] = np.inf
        return np.asarray(root)

    @property
    def stderr(self) -> Floats:
        return column_lengths(self.inverse().T)


def column_lengths(matrix: Floats) -> Floats:
    """Safe from overflow and underflow."""
    return np.asarray(np.hypot.reduce(matrix, axis=0, initial=0.0))


def square_factor(matrix: Floats) -> Floats:
    """A square R with RᵀR = SᵀS."""
    factor = np.zeros((matrix.shape[1],) * 2)
    if matrix.size:
        upper = np.linalg.qr(matrix, mode="r")
        factor[: len(upper)] = upper
    return factor


def positions_in(known: Sequence[str], names: Iterable[str]) -> list[int]:
    """A plain name stands for a `per_experiment` parameter in every experiment."""
    if not isinstance(names, Iterable):
        raise PyidentError(f"Give a list of parameter names, not {names!r}.")
    positions: list[int] = []
    for name in [names] if isinstance(names, str) else map(str, names):
        found = [j for j, label in enumerate(known) if label == name]
        found = found or [j for j, label in enumerate(known) if label.startswith(f"{name}[")]
        if not found:
            hint = hint_at(name, known)
            raise PyidentError(f"'{name}' is not one of the parameters of this analysis.{hint}")
        if not set(positions).isdisjoint(found):
            raise PyidentError(f"'{name}' is named twice. Name each parameter once.")
        positions += found
    if not positions:
        raise PyidentError("The list of parameters is empty. Name at least one.")
    return positions
