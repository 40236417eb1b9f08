"""Searches among the subsets of parameters, and their results."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np
import pandas as pd

from pyident._core import subsets as core
from pyident.analyses.identifiability.columns import Columns
from pyident.checks import whole
from pyident.display import Result, Section, figure
from pyident.errors import PyidentError, listing

# Subsets that one search may examine.
BUDGET = 50_000_000
# A search holds about p³ numbers.
MOST_SEARCHED = 400
# Every subset of 22 parameters.
_MOST_LISTED = 2**22
# As many as the print of an analysis shows.
_ELIMINATIONS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Subset(Result):
    """Some parameters, over whose names it iterates. An infinite `gamma` means singular.

    `combination` is the joint change that the outputs show least: its `weight` on each unit-length
    column, and the `change` in each parameter's own units, scaled so that none exceeds its spread.
    `proven` is false where the search for the best subset ran out of its `budget`.
    """

    parameters: tuple[str, ...]
    gamma: float
    condition: float
    combination: pd.DataFrame
    proven: bool = True
    budget: int = BUDGET

    def __iter__(self) -> Iterator[str]:
        return iter(self.parameters)

    def __len__(self) -> int:
        return len(self.parameters)

    def to_frame(self) -> pd.DataFrame:
        return self.combination.copy()

    def _sections(self) -> list[Section]:
        return [
            f"{listing(self.parameters, 30)}: {describe_gamma(self.gamma)}, condition number "
            f"{figure(self.condition)}.",
            "" if self.proven else not_proven(self.budget),
            "The combination that the outputs show least:",
            self.combination,
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Subsets(Result):
    """The `Subset`s that a search found. Unless it is `complete`, `summary` says what is open."""

    found: tuple[Subset, ...]
    complete: bool
    summary: str

    def __iter__(self) -> Iterator[Subset]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, position: int) -> Subset:
        return self.found[position]

    def to_frame(self) -> pd.DataFrame:
        rows = [(s.parameters, len(s), s.gamma, s.condition, s.proven) for s in self.found]
        return pd.DataFrame(rows, columns=["parameters", "size", "gamma", "condition", "proven"])

    def _sections(self) -> list[Section]:
        return [self.summary, "\n".join(map(_one_line, self.found[:40])), _more(len(self) - 40)]


def describe_gamma(gamma: float) -> str:
    return f"gamma = {gamma:.4g}" if math.isfinite(gamma) else "singular (gamma = inf)"


def not_proven(budget: int, what: str = "subsets") -> str:
    return f"Not proven best: the search stopped at its budget of {budget:,} {what}."


def _one_line(subset: Subset) -> str:
    terms = ", ".join(f"{n} {c:+.3g}" for n, c in subset.combination["change"].items())
    return f"{describe_gamma(subset.gamma)}{'' if subset.proven else ' (not proven)'}: {terms}"


def _more(count: int) -> str:
    return f"And {count:,} more; see to_frame()." if count > 0 else ""


def describe(
    columns: Columns, spread: pd.Series, proven: bool = True, budget: int = BUDGET
) -> Subset:
    combination = columns.combination(spread)
    return Subset(columns.names, columns.gamma, columns.condition, combination, proven, budget)


def all_subsets(columns: Columns, max_size: int | None) -> pd.DataFrame:
    p = len(columns.names)
    sizes = range(1, min(p, p if max_size is None else whole(max_size, "max_size", 2)) + 1)
    counts = [math.comb(p, size) for size in sizes]
    if sum(counts) > _MOST_LISTED:
        raise PyidentError(
            f"{p} parameters have more subsets than the limit, {_MOST_LISTED:,}. Name fewer, as in "
            "subsets(result.ranking[:20]), give a lower max_size, or use best(), which does not "
            "list them all."
        )
    gamma = core.all(columns.unit.T, 1 / columns.tolerance, counts)[p:]
    members = chain.from_iterable(combinations(columns.names, size) for size in sizes[1:])
    return pd.DataFrame(
        {
            "parameters": np.fromiter(members, object, len(gamma)),
            "size": np.repeat(sizes, counts)[p:],
            "gamma": gamma,
        }
    )


def best_subset(columns: Columns, spread: pd.Series, size: int, budget: int) -> tuple[Subset, int]:
    """The best subset, and how much of the budget it took."""
    from scipy.linalg import qr

    _check_searchable(columns)
    if size > len(columns.names):
        raise PyidentError(f"size is {size}, but there are only {len(columns.names)} parameters.")
    chosen, spent = qr(columns.unit, mode="r", pivoting=True)[1][:size].tolist(), 0
    # Beyond the rank, every subset is singular.
    if size <= columns.rank() and size < len(columns.names):
        order = _by_variance_inflation(columns)
        guess = np.argsort(order)[chosen].tolist()
        found, spent = core.best(columns.take(order).unit.T, 1 / columns.tolerance, guess, budget)
        chosen = [order[j] for j in found]
    return describe(columns.take(sorted(chosen)), spread, spent < budget, budget), spent


def best_subsets(columns: Columns, spread: pd.Series, budget: int) -> Subsets:
    """The sizes share the budget. The extreme ones go first, since they leave most of theirs."""
    sizes = range(min(2, len(columns.names)), len(columns.names) + 1)
    left = budget
    by_size: dict[int, Subset] = {}
    for size in sorted(sizes, key=lambda size: math.comb(len(columns.names), size)):
        share = max(left // (len(sizes) - len(by_size)), 1)
        by_size[size], spent = best_subset(columns, spread, size, share)
        left -= spent
    found = tuple(by_size[size] for size in sizes)
    summary = "The subset of each size with the lowest gamma, and its weakest combination."
    if unproven := [len(subset) for subset in found if not subset.proven]:
        summary += f"\n{not_proven(budget)} That leaves open the sizes {listing(unproven)}."
    return Subsets(found, not unproven, summary)


def largest_subset(columns: Columns, threshold: float, budget: int) -> tuple[list[str], bool]:
    """The largest with γ below the threshold, by the order of the columns, and if it is proven."""
    _check_searchable(columns)
    # By interlacing, no subset has more large singular values than the whole.
    most = columns.rank(1 / threshold)
    found, spent = core.largest(columns.unit.T, _limit(columns, threshold), most, budget)
    return [columns.names[j] for j in found], spent < budget or len(found) == most


def minimal_subsets(
    columns: Columns, spread: pd.Series, threshold: float, most: int, budget: int
) -> Subsets:
    _check_searchable(columns)
    order = _by_variance_inflation(columns)
    limit = _limit(columns, threshold)
    sets, size, complete = core.minimal(columns.take(order).unit.T, limit, most, budget)
    members = [sorted(order[j] for j in each) for each in sets]
    if not complete and len(members) < most:
        members += [each for each in _backward_elimination(columns, limit) if each not in members]
    found = [describe(columns.take(each), spread) for each in members[:most]]
    found.sort(key=lambda subset: (len(subset), -subset.gamma))
    level = f"have gamma above {threshold:g}" if math.isfinite(threshold) else "are singular"
    summary = f"Minimal subsets that {level}, with the changes that cancel: {len(found):,} found."
    if not complete:
        stop = f"limit of {most:,} found" if len(sets) == most else f"budget of {budget:,} subsets"
        summary += (
            f"\nThe search stopped at its {stop}, so the list is not proven complete beyond "
            f"size {size}."
        )
    return Subsets(tuple(found), complete, summary)


def _backward_elimination(columns: Columns, limit: float) -> Iterator[list[int]]:
    """Some minimal subsets of any size, so that a search that ends among small ones has a few."""

    def is_above(positions: list[int]) -> bool:
        return bool(positions) and columns.take(positions).gamma >= limit

    pool = list(range(len(columns.names)))
    for _ in range(_ELIMINATIONS):
        if not is_above(pool):
            return
        weights = np.abs(np.linalg.svd(columns.take(pool).unit)[2][-1])
        pool = [pool[j] for j in np.argsort(-weights, kind="stable")]
        kept = pool[: bisect_left(range(len(pool)), True, key=lambda k: is_above(pool[:k]))]
        for member in kept[::-1]:
            if is_above(fewer := [j for j in kept if j != member]):
                kept = fewer
        yield sorted(kept)
        pool.remove(kept[0])


def _limit(columns: Columns, threshold: float) -> float:
    return min(threshold, 1 / columns.tolerance)


def _by_variance_inflation(columns: Columns) -> list[int]:
    """The largest first. Branches end early when the conflicts are settled first."""
    _, values, directions = np.linalg.svd(columns.unit)
    inflation = np.linalg.norm(directions.T / np.maximum(values, columns.tolerance), axis=1)
    return [int(j) for j in np.argsort(-inflation, kind="stable")]


def _check_searchable(columns: Columns) -> None:
    if len(columns.names) > MOST_SEARCHED:
        raise PyidentError(
            f"A search takes up to {MOST_SEARCHED} parameters, not {len(columns.names)}. Name the "
            "most important ones with parameters=."
        )
