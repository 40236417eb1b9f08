"""What fixing a parameter does to the estimates of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from pyident.analyses.identifiability.columns import Columns, column_lengths, positions_in
from pyident.analyses.identifiability.searches import describe_gamma
from pyident.display import Result, Section, as_notes
from pyident.errors import listing

# Pairs are formed among this many of the most important fixed parameters, as in the paper.
_MOST_PAIRED = 20


@dataclass(frozen=True, eq=False, repr=False)
class Bias(Result):
    """How the estimates depend on the fixed parameters, in the linear approximation.

    `shift` has the change of each estimate (row) when a fixed parameter (column) is raised by its
    spread, and `shift_in_stderr` the same in standard errors. `gamma` is γ of the estimated set.
    `sources` has a row for each fixed parameter: its `msqr`, `gamma` with it added, the largest
    shift in standard errors, the estimate that has it, and whether it `matters`, which is when that
    shift is above 1. `pairs` has `gamma` with two added, and the `own_gamma` of the two alone.
    """

    estimated: tuple[str, ...]
    gamma: float
    sources: pd.DataFrame
    pairs: pd.DataFrame
    shift: pd.DataFrame
    shift_in_stderr: pd.DataFrame
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        return self.sources.copy()

    def _sections(self) -> list[Section]:
        sections: list[Section] = [
            f"Estimated: {listing(self.estimated, 30)}; {describe_gamma(self.gamma)}.",
            self.sources if len(self.sources) else "No parameter is fixed, so none causes a bias.",
        ]
        for name in self.sources.index[self.sources["matters"]]:
            sizes = self.shift_in_stderr[name].abs().sort_values(ascending=False)
            moved = (f"{k} by {self.shift[name][k]:+.3g}" for k in sizes.index[sizes > 1])
            sections.append(
                f"Raising {name} by its spread moves {listing(moved)}: more than a standard error."
            )
        if len(self.pairs):
            sections += ["With two fixed parameters added:", self.pairs.head(5)]
        return [*sections, as_notes(self.notes)]


def bias_of(
    scaled: Columns,
    information: Columns,
    msqr: pd.Series,
    spread: pd.Series,
    estimated: Sequence[str],
    notes: Sequence[str],
) -> Bias:
    """γ comes from the `scaled` columns, and the shifts from those that a fit would weigh."""
    own = positions_in(scaled.names, estimated)
    names = [scaled.names[j] for j in own]
    fixed = [name for name in msqr.index if name not in names]
    whole = information.unit * information.lengths
    root = information.take(own).inverse()
    if undetermined := [name for name, row in zip(names, root, strict=True) if np.isinf(row[0])]:
        notes = [*notes, f"Not determined, so without a shift: {listing(undetermined)}."]
    # The shift is -S⁺·s·Δθ, by least squares on unit-length columns.
    effects = whole[:, [scaled.names.index(name) for name in fixed]] * spread[fixed].to_numpy()
    left, values, right = np.linalg.svd(information.unit[:, own], full_matrices=False)
    kept = values > information.tolerance
    steps = -(right[kept].T / values[kept]) @ (left[:, kept].T @ effects)
    lengths = np.where(np.isin(names, undetermined), np.nan, information.lengths[own])
    shift = pd.DataFrame(steps / lengths[:, None], names, fixed)
    relative = shift.div(column_lengths(root.T), axis=0)

    sizes = relative.abs().fillna(0)
    sources = pd.DataFrame(
        {
            "msqr": msqr[fixed],
            "gamma": [scaled.named([*names, name]).gamma for name in fixed],
            "largest_shift": sizes.max(),
            "most_moved": sizes.idxmax().where(sizes.max() > 0, ""),
            "matters": sizes.max() > 1,
        }
    ).sort_values("largest_shift", ascending=False, kind="stable")
    if no_effect := [name for name in fixed if not msqr[name]]:
        notes = [*notes, f"Singular only for want of any effect: {listing(no_effect)}."]
    pairs = pd.DataFrame(
        [
            (*pair, scaled.named([*names, *pair]).gamma, scaled.named(pair).gamma)
            for pair in combinations([n for n in fixed if n not in no_effect][:_MOST_PAIRED], 2)
        ],
        columns=["first", "second", "gamma", "own_gamma"],
    ).sort_values("gamma", ascending=False, kind="stable", ignore_index=True)
    return Bias(tuple(names), scaled.take(own).gamma, sources, pairs, shift, relative, tuple(notes))
