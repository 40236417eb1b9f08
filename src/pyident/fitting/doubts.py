"""What makes the intervals of a good fit doubtful, though no check of the verdict fails."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyident.errors import listing
from pyident.fitting.small_samples import note_on_coverage, note_on_sandwich
from pyident.language import graph as g
from pyident.problem import objective_of

if TYPE_CHECKING:
    from pyident.fitting.result import Fit

# In standard errors. With this bias, a 95% interval covers 94%.
_NOTABLE_WEIGHTING_BIAS = 0.3
# Stated noise is doubted if it is this many times the residuals, with at most this chance.
_OVERSTATED, _CHANCE = 2.0, 1e-3
# Data that the model matches to six digits is computed, not measured.
_EXACT = 1e-6


def doubts_on_intervals(fit: "Fit", level: float) -> Iterator[str]:
    yield from note_on_weights(fit)
    yield from _note_on_overstated_noise(fit)
    yield from _note_on_normalising(fit)
    yield from note_on_coverage(fit, level)
    yield from note_on_sandwich(fit, level)


def is_computed(fit: "Fit") -> bool:
    linear = fit._linearisation
    signal = linear.whiten(np.where(linear.is_log, 1, linear.fitted))
    return bool(fit.wrss <= _EXACT**2 * (signal @ signal))


def note_on_weights(fit: "Fit") -> Iterator[str]:
    """Low readings get more weight than high ones, if weights come from the observed values."""
    objective = objective_of(fit.problem)
    of_outputs = any(each.relative or each.power for each in objective.observables)
    if not of_outputs and not any(each.relative for each in objective.noise.inputs):
        return
    linear, solution = fit._linearisation, fit._solution
    gradient = linear.weighting_bias @ linear.whiten(linear.jacobian)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(
            np.abs(np.nan_to_num(solution.covariance) @ gradient) / solution.stderr
        )
    cure = 'Use Noise(relative=..., relative_to="fitted") or Noise(log=True).'
    if objective.noise.inputs:
        cure = "In place of relative=, give each sd as a column, from nominal or fitted values."
    if biased := listing(fit.estimates.index[shares > _NOTABLE_WEIGHTING_BIAS]):
        yield (
            f"Weights from the observed values bias {biased} by up to {shares.max():.2g} standard "
            f"errors, so the intervals are off centre. {cure}"
        )


def _note_on_overstated_noise(fit: "Fit") -> Iterator[str]:
    objective = objective_of(fit.problem)
    if not objective.noise.known or not fit.converged or is_computed(fit):
        return
    from scipy.special import chdtr

    linear = fit._linearisation
    scores, of_noise = linear.normal_scores(), np.array(objective.setup.parameter_names)
    for k, each in enumerate(objective.observables):
        own = scores[linear.output == k]
        # Every parameter might have been spent on this output.
        dof, squares = len(own) - (fit.observations - fit.dof), own @ own
        if dof < 1 or set(of_noise[~objective.of_model]) & set(g.names_in(each.noise_nodes)):
            continue
        if squares * _OVERSTATED**2 < dof and chdtr(dof, squares) < _CHANCE:
            yield (
                f"The residuals of {each.name} are only {np.sqrt(squares / dof):.2g} times as "
                "large as the stated noise, so the standard errors are probably too large. Check "
                "its size and its units, or let the fit estimate it."
            )


def _note_on_normalising(fit: "Fit") -> Iterator[str]:
    """Only the user knows whether an exact 1, or 100%, was a reading."""
    objective = objective_of(fit.problem)
    if not np.isin(objective.observed, (1, 100)).any():
        return
    linear = fit._linearisation
    whole = np.isin(objective.observed[linear.output, linear.row], (1, 100))
    whole &= ~linear.jacobian.any(axis=1) & (linear.spacing == 0)
    whole &= np.isclose(linear.observed, linear.fitted, rtol=1e-14, atol=0)
    if whole.any() and not is_computed(fit):
        names = listing(fit.problem.outputs[k] for k in np.unique(linear.output[whole]))
        yield (
            f"A value of {names} is exactly 1 or 100, as the model is there whatever its "
            "parameters. If the series was divided by that reading, all of it shares that error, "
            "and the standard errors are too small: give the model an amplitude for each series. "
            "If the value is known and was not measured, leave its row out."
        )
