"""Choosing n rows of a matrix for the most information: by trying all, or by exchanges."""

import math
from itertools import combinations, combinations_with_replacement
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pyident.analyses.identifiability.columns import column_lengths, square_factor
from pyident.arrays import Floats, Integers

Criterion = Literal["D", "E", "A", "gamma"]

# Exchanges end in a local optimum, so they start several times. The count is chosen, not tuned.
_STARTS = 16
# Every design is tried where their matrices together have no more entries than this.
_MOST_ENTRIES = 4_000_000
# E and γ are computed exactly for this many of the candidates with the highest bounds.
_SHORTLIST = 64
# Lets designs be compared while they are still singular.
_RIDGE = 1e-9
# The least rise of a score that counts: far above the round-off of a well-conditioned design.
_GAIN = 1e-9


def decorrelated(rows: Floats, correlation: Floats | None, chosen: ArrayLike) -> Floats:
    """The rows of a design, or of each of several, as independent measurements."""
    own = np.asarray(chosen, dtype=int)
    if correlation is None:
        return np.asarray(rows[own])
    blocks = correlation[own[..., None], own[..., None, :]] + _RIDGE * np.eye(own.shape[-1])
    return np.asarray(np.linalg.solve(np.linalg.cholesky(blocks), rows[own]))


class ExchangeSearch:
    """Adds some of `rows` to `base`. A score is a logarithm, and higher is better."""

    def __init__(
        self,
        base: Floats,
        rows: Floats,
        n: int,
        replicates: bool,
        budget: int,
        correlation: Floats | None = None,
    ) -> None:
        sizes = np.abs(np.vstack([base, rows])).max(axis=0)
        self._ridge = _RIDGE * np.where(sizes > 0, sizes, sizes.max() or 1)
        self._base = square_factor(np.vstack([base, np.diag(self._ridge)]))
        self._n, self._replicates, self._left = n, replicates, budget
        self._offered, self._correlation = rows, correlation
        self._rows = rows  # what each would add to the design that `_factor` was last asked about

    @property
    def exhausted(self) -> bool:
        return self._left < 0

    def run(self, criterion: Criterion, seed: int) -> tuple[Integers, bool]:
        """The rows, and whether every design was tried."""
        n, (count, p) = self._n, self._rows.shape
        designs = math.comb(count + (n - 1) * self._replicates, n)
        if designs <= self._left and designs * (n + p) * p <= _MOST_ENTRIES:
            choose = combinations_with_replacement if self._replicates else combinations
            every = np.array(list(choose(range(count), n)))
            return every[self._scores(self._base, self._design(every), criterion).argmax()], True

        random = np.random.default_rng(seed)
        ends = []
        for start in range(_STARTS):
            # The first start is greedy. The others have a random share of random rows.
            drawn = random.integers(1, n + 1) if start else 0
            chosen = self._complete(random.choice(count, drawn, self._replicates).tolist())
            if start % 2 == 0 and criterion != "D":
                chosen = self._exchange(chosen, "D")
            ends.append(self._exchange(chosen, criterion))
            if self.exhausted:
                break
        scores = self._scores(self._base, self._design(ends), criterion)
        return np.sort(ends[scores.argmax()]), False

    def _complete(self, chosen: list[int]) -> list[int]:
        while len(chosen) < self._n:
            chosen.append(self._best_addition(self._factor(chosen), chosen, "D"))
        return chosen

    def _exchange(self, chosen: list[int], criterion: Criterion) -> list[int]:
        """Replaces each row in turn by the best one, until none can be bettered."""
        settled: set[int] = set()
        while not self.exhausted and not settled.issuperset(chosen):
            old, *chosen = chosen
            new = old
            if old not in settled:
                factor = self._factor(chosen)
                best = self._best_addition(factor, chosen, criterion)
                before, after = self._scores(factor, self._rows[[[old], [best]]], criterion)
                # A singular design's score is mostly round-off, which must not pass for a gain.
                if after > before + max(_GAIN, 1e-15 * np.linalg.cond(factor / self._ridge)):
                    new, settled = best, set()
            settled.add(new)
            chosen.append(new)
        return chosen

    def _factor(self, chosen: list[int]) -> Floats:
        own = self._design(chosen)
        if self._correlation is not None:
            shared = decorrelated(self._correlation, self._correlation, chosen)
            left = np.maximum(1 - (shared**2).sum(axis=0), _RIDGE)
            self._rows = (self._offered - shared.T @ own) / np.sqrt(left)[:, None]
        return square_factor(np.vstack([self._base, own]))

    def _design(self, chosen: ArrayLike) -> Floats:
        return decorrelated(self._offered, self._correlation, chosen)

    def _best_addition(self, factor: Floats, chosen: list[int], criterion: Criterion) -> int:
        self._left -= len(self._rows)
        if criterion in ("D", "A"):
            merit = self._gains(factor, criterion)
        else:
            merit = self._bounds(factor, criterion)
        if not self._replicates:
            merit[chosen] = -np.inf
        if criterion in ("D", "A"):
            return int(merit.argmax())
        order = np.argsort(-merit, kind="stable")[:_SHORTLIST]
        order = order[merit[order] > -np.inf]
        return int(order[self._scores(factor, self._rows[order, None], criterion).argmax()])

    def _gains(self, factor: Floats, criterion: Criterion) -> Floats:
        """In the order of the criterion with each row added, by the rank-one formulas."""
        units = self._ridge if criterion == "D" else 1.0
        _, values, directions = np.linalg.svd(factor / units)
        values = np.maximum(values, values[0] * 1e-30)
        shares = (self._rows @ (directions / units).T / values) ** 2
        total = shares.sum(axis=1)
        if criterion == "D":
            return np.asarray(total)
        # The last share can dwarf the others, so it is not taken away from the total.
        others = total[:, None] - shares
        others[:, -1] = shares[:, :-1].sum(axis=1)
        return np.asarray(-((1 + others) @ values**-2.0) / (1 + total))

    def _bounds(self, factor: Floats, criterion: Criterion) -> Floats:
        """Above the smallest eigenvalue with each row added: its value in two weak directions."""
        rows = self._rows
        lengths = column_lengths(factor) if criterion == "gamma" else np.ones(len(factor))
        _, values, directions = np.linalg.svd(factor / lengths)
        weak, values = directions[-2:] / lengths, values[-2:]
        along = rows @ weak.T
        growth = rows**2 if criterion == "gamma" else np.zeros((1, len(factor)))
        # The squared lengths of the two directions, and their product, with the row added.
        products = growth @ np.stack([weak[0] ** 2, weak[-1] ** 2, weak[0] * weak[-1]], axis=1)
        m00, m11, m01 = 1 + products[:, 0], 1 + products[:, 1], products[:, 2]
        if len(values) == 1:
            return np.asarray((values[0] ** 2 + along[:, 0] ** 2) / m00)
        (a, b), (s0, s1) = along.T, values**2
        # The smaller root of det(diag(s) + along·alongᵀ - λM), without cancellation.
        constant = s0 * s1 + s0 * b * b + s1 * a * a
        linear = (s0 + a * a) * m11 + (s1 + b * b) * m00 - 2 * a * b * m01
        root = np.sqrt(np.maximum(linear**2 - 4 * constant * (m00 * m11 - m01**2), 0))
        return np.asarray(2 * constant / np.maximum(linear + root, np.finfo(float).tiny))

    def _scores(self, factor: Floats, additions: Floats, criterion: Criterion) -> Floats:
        """`additions` is [design][row][parameter]."""
        bases = np.broadcast_to(factor, (len(additions), *factor.shape))
        matrices = np.concatenate([bases, additions], axis=1)
        if criterion in ("D", "gamma"):
            # A column of the ridge alone must stay short, or it would pass for an independent one.
            lengths = np.maximum(np.linalg.norm(matrices, axis=1, keepdims=True), 1e3 * self._ridge)
            matrices /= lengths if criterion == "gamma" else self._ridge
        values = np.maximum(np.linalg.svdvals(matrices), 1e-150)
        if criterion == "D":
            return np.asarray(np.log(values).sum(axis=1))
        if criterion == "A":
            return np.asarray(-np.log((values**-2.0).sum(axis=1)))
        return np.asarray(np.log(values[:, -1]))
