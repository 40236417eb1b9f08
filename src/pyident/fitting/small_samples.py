"""How far intervals fall short where maximum likelihood has estimated the noise from few values.

If n normal values with the leverage h estimate their sd, the likelihood ratio for a parameter is
n·log(1 + t²/(n - h)), with t Student's. Its limit is that of χ² only for large n.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyident.display import percent
from pyident.errors import listing
from pyident.fitting.solution import region_size
from pyident.language import graph as g
from pyident.problem import objective_of
from pyident.specification.noise_parameters import time_gaps

if TYPE_CHECKING:
    from pyident.fitting.result import Fit

# The factor by which an interval misses more often than it says. At 95%, it then covers 93%.
_NOTABLE_MISSES = 1.4


def note_on_coverage(fit: "Fit", level: float) -> Iterator[str]:
    if not objective_of(fit.problem).estimates_noise or not fit.converged:
        return
    from scipy import special

    worst, limit = (level, level, ""), special.chdtri(1, 1 - level)
    for outputs, n, dof in _samples(fit):
        covered = special.fdtr(1, dof, dof * np.expm1(limit / n))
        missed = special.chdtrc(1, n * np.log1p(special.fdtri(1, dof, level) / dof))
        worst = min(worst, (covered, 1 - float(f"{max(missed, 1e-9):.2g}"), outputs))
    covered, needed, outputs = worst
    if 1 - covered > _NOTABLE_MISSES * (1 - level):
        yield (
            f"The noise of {outputs} is estimated from few independent values, so {percent(level)} "
            f"profile intervals may cover only {covered:.0%}, and symmetric ones less. To allow "
            f"for that, use a profile with level={needed:.10g}."
        )


def note_on_sandwich(fit: "Fit", level: float) -> Iterator[str]:
    """A sandwich error comes from the few residuals that decide a parameter, which the fit has
    shrunk. Its degrees of freedom are Satterthwaite's.
    """
    noise = objective_of(fit.problem).noise
    free = (fit.parameter_status == "estimated").to_numpy()
    if not noise.robust or noise.priors or not fit.converged or fit.dof < 1 or not free.any():
        return
    from scipy import special

    linear = fit._linearisation
    q, r = np.linalg.qr(linear.whiten(linear.jacobian)[:, free])
    influence = np.linalg.solve(r, q.T) ** 2
    seen = influence * np.maximum(1 - (q**2).sum(axis=1), 1e-12)
    shrinkage = seen.sum(axis=1) / influence.sum(axis=1) * fit.observations / fit.dof
    dof = seen.sum(axis=1) ** 2 / (seen**2).sum(axis=1)
    covered = special.fdtr(1, dof, shrinkage * region_size(level, 1, fit.dof, noise.known))
    if names := listing(fit.estimates.index[free][1 - covered > _NOTABLE_MISSES * (1 - level)]):
        yield (
            f"With a robust loss, few residuals decide the standard error of {names}, so "
            f"{percent(level)} intervals may cover only {covered.min():.0%}. Use monte_carlo(), or "
            "least squares if there are no outliers."
        )


def notes_on_level(fit: "Fit", level: float) -> tuple[str, ...]:
    """For any interval that comes from a fit."""
    return *note_on_coverage(fit, level), *note_on_sandwich(fit, level)


def _samples(fit: "Fit") -> Iterator[tuple[str, float, float]]:
    """For each set of outputs that share their noise's parameters: n and n - h."""
    objective, linear = objective_of(fit.problem), fit._linearisation
    names_of = np.array(objective.setup.parameter_names)
    free = (fit.parameter_status == "estimated").to_numpy()[: len(names_of)]
    estimated = set(names_of[free & ~objective.of_model])
    columns = linear.whiten(linear.jacobian)[:, free & objective.of_model]
    leverage = (np.linalg.qr(np.nan_to_num(columns))[0] ** 2).sum(axis=1)
    groups: dict[frozenset[str], list[tuple[str, float, float]]] = {}
    for k, each in enumerate(objective.observables):
        own = linear.output == k
        n, h = float(np.sum(linear.censoring[own] == 0)), float(leverage[own].sum())
        if (tau := f"tau_{each.name}") in estimated and each.correlation:
            # For a smooth model, a series tells the size of its noise as so many values would.
            gaps, _ = time_gaps(objective.setup, each.name, each.observed)
            taus = fit.estimates[objective.setup.labels_of(tau)]
            n = h + (np.tanh(gaps / (2 * taus.median())).sum() + n - len(gaps)) / 2
        # An L1 fit passes through h values. Simulated: 94% at n = 120, and 88% at n = 30, h = 4.
        h = 2 * h + 1 if each.distribution == "laplace" else h
        if names := estimated.intersection(g.names_in(each.noise_nodes)):
            groups.setdefault(frozenset(names), []).append((each.name, n, h))
    for members in groups.values():
        outputs, counts, leverages = zip(*members, strict=True)
        if sum(counts) > 0:
            yield listing(outputs), sum(counts), max(sum(counts) - sum(leverages), 0.5)
