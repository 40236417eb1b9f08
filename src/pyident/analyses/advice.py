"""What a failed check means, whom it concerns, and what to do about it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyident._core import Role
from pyident.errors import DataError, listing
from pyident.fitting.result import Fit, having, linearisation_of, names_of, solution_of
from pyident.fitting.solution import tail_probability
from pyident.problem import Problem, ingredients_of, objective_of
from pyident.specification.options import COUNTS, tightened

# An experiment is named if its residuals have this many times the usual mean square, by no chance.
_STANDS_OUT, _CHANCE = 3.0, 0.01
# A parameter is named if its two standard errors differ by this factor.
_DISAGREE = 1.1
_DO_NOT_USE = "Do not use these estimates."


@dataclass(frozen=True)
class Failure:
    """`culprit` numbers an experiment, a parameter or an output, as assess/checks.hpp says."""

    check: str
    figure: float = math.nan
    culprit: int = -1


@dataclass(frozen=True)
class Adviser:
    """`cure` is the factor on rtol that would make the integration accurate, or NaN."""

    fit: Fit
    hessian_stderr: pd.Series
    cure: float = math.nan
    regular_elsewhere: bool | None = None

    def on_search(self, failure: Failure) -> str:
        """For any check but those of the residuals."""
        names, figure = names_of(self.fit), failure.figure
        match failure.check:
            case "integration":
                return self._on_integration(failure)
            case "jump" | "kink":
                along = f" along {names[failure.culprit]}" if failure.culprit >= 0 else ""
                return (
                    f"The sum of squares has a {failure.check}{along} at the estimate, so "
                    "standard errors mean little. Use monte_carlo()."
                )
            case "offset":
                return self._on_offset(figure)
            case "saddle":
                return (
                    "The sum of squares is level here but curves downwards, so this is a saddle, "
                    f"not a minimum. {_DO_NOT_USE} Fit from other starts."
                )
            case "run_off":
                return (
                    f"The search is running off: {names[failure.culprit]} has grown to "
                    f"{figure:.2g} times its start, and the fit still gets no worse. {_DO_NOT_USE} "
                    "Fit from other starts, or use the simpler model that this one tends to."
                )
            case "other_starts":
                return (
                    f"Another start finds a better fit, by {figure:.3g} times s². {_DO_NOT_USE} "
                    "Fit again from the values in `better`, or with starts='auto'."
                )
            case "undetermined":
                return self.on_rank()
            case "no_dof":
                return (
                    "There are no more observations than parameters, so nothing measures the "
                    "noise. Add data, or give Noise(sd=..., known=True)."
                )
            case "on_bounds":
                return (
                    "No parameter is free, so the data have determined nothing, and there is "
                    "nothing to test. Widen the bounds, or fit from other starts."
                )
        ratios = np.abs(np.log(self.hessian_stderr / self.fit.stderr))
        about = listing(ratios.index[ratios > math.log(_DISAGREE)])
        return (
            "This is a minimum, but the Hessian and the Fisher matrix disagree about its shape"
            f"{about and f', most along {about}'}. Do not use the standard errors."
        )

    def on_rank(self) -> str:
        sentences = []
        if compensated := listing(having(self.fit, Role.compensated), 50):
            sentences.append(
                f"The data cannot tell {compensated} apart: a change in one can be undone by the "
                "others."
            )
        if silent := listing(having(self.fit, Role.no_effect), 50):
            sentences.append(f"The observations do not depend on {silent} here.")
        cure = "Fix one of them, or measure something else." if compensated else "Fix or remove it."
        if self.regular_elsewhere:
            sentences.append(
                "That is not so at other values, so it comes from a poor start or from these data. "
                f"Try other starts first. If they end here too: {cure[0].lower()}{cure[1:]}"
            )
        elif self.regular_elsewhere is None:
            sentences.append(cure)
        else:
            sentences.append(f"That is so at other values too: it is the model's structure. {cure}")
        return " ".join(sentences)

    def on_residuals(self, failures: list[Failure]) -> str:
        """The first sign that the model or its noise is wrong, which is the most telling one."""
        failure, outputs = failures[0], self.fit.problem.outputs
        figure, cure = failure.figure, "Look at residuals(fit) for what the model misses."
        if failure.check == "constant":
            return (
                "The model fits the data no better than a constant does, so its parameters mean "
                "little. Check the data and the model, and fit from other starts."
            )
        if advice := self._on_noise(failure):
            return advice
        if failure.check == "unequal_noise" and all(
            n.distribution not in COUNTS for n in self.fit.problem.noise.values()
        ):
            return (
                f"The residuals that decide {names_of(self.fit)[failure.culprit]} are {figure:.2g} "
                f"times as large as the rest{self._standing_out(-1)}, so its standard error is too "
                'small. Let the noise vary, as with Noise(relative=..., relative_to="fitted") or '
                'Noise(log=True), give each output its own, or for outliers use loss="huber".'
            )
        failure = replace(failure, culprit=-1) if failure.check == "unequal_noise" else failure
        of = f" of {outputs[failure.culprit]}" if failure.culprit >= 0 else ""
        what = {
            "chi_square": f"The residuals{of} are {figure:.3g} times as large as the stated noise",
            "lack_of_fit": f"The residuals{of} are larger than the replicates' scatter explains",
            "serial_correlation": f"Neighbouring residuals{of} are correlated ({figure:.2f})",
            "unequal_noise": "Some residuals are far larger than their noise allows",
            "trend": f"The residuals{of} keep to one side of the model for long stretches",
        }[failure.check]
        output = max(failure.culprit, 0)
        if line := _other_noise(self.fit.problem, output, {each.check for each in failures}):
            cure += f" If it misses nothing, {line}."
        return (
            f"{what}{self._standing_out(failure.culprit)}. So the model or its noise is wrong, and "
            f"the standard errors are too small. {cure}"
        )

    def _on_noise(self, failure: Failure) -> str:
        """For the checks of assess/noise_tests.hpp, and the error that outputs share."""
        figure, problem = failure.figure, self.fit.problem
        if failure.check == "prior_conflict":
            return (
                f"The data contradict the prior of {names_of(self.fit)[failure.culprit]} by "
                f"{figure:.2g} sds, so the estimate suits neither. Check the prior and its units."
            )
        if failure.check == "input_conflict":
            name = list(ingredients_of(problem).cost_options.input_noise)[failure.culprit]
            return (
                f"The data contradict a reading of {name} by {figure:.2g} of its sds, so the "
                "estimates suit neither. Check that reading, its units and its input_noise."
            )
        if failure.check == "shared_error":
            return (
                "Outputs of one row err together, as from a sample's dilution, so the standard "
                f"error of {names_of(self.fit)[failure.culprit]} is too small by a factor of "
                f"{figure:.2g}. Fit their ratios, leave out one that repeats another, or give the "
                "shared factor a column and an input_noise."
            )
        of_an_output = "outlier noise_memory noise_shape exact_values shared_start short_series"
        if failure.check not in of_an_output.split():
            return ""
        name = problem.outputs[failure.culprit]
        if failure.check == "exact_values":
            return (
                f"Many values of {name} equal the model exactly, where no parameter moves it. They "
                "count as observations without scatter, so the standard errors are too small by a "
                f"factor of {figure:.2g}. Empty those cells."
            )
        if failure.check == "shared_start":
            return (
                f"One value of {name} equals the model exactly, and the rest of its series is "
                "shifted, as when it has been divided by its first reading, or that has been "
                "subtracted. The standard errors are then too small. Give the model an amplitude "
                "or an offset for each series; if it has neither, it misses something."
            )
        if failure.check == "short_series":
            return (
                f"The model has a parameter for every {1 / figure:.2g} values of {name}, and takes "
                f"up the slow part of the noise. So tau_{name} and the standard errors are too "
                f"small. Fix tau_{name} at a value from a long series, or share more parameters."
            )
        if failure.check == "outlier":
            linear = linearisation_of(self.fit)
            worst = np.argmax(np.abs(linear.normal_scores()) * (linear.output == failure.culprit))
            place = objective_of(problem).setup.table.place(int(linear.row[worst]))
            return (
                f"The model all but rules out the count of {name} in {place}, and that one count "
                "can decide the estimates. Check it, or add a background term to the model."
            )
        if failure.check == "noise_memory":
            return (
                f"tau_{name} is {figure:.2g} times the length of the series, so the noise can take "
                "any shape, and has probably taken up what the model misses. Look at plot(fit)."
            )
        if problem.noise[name].correlation:
            return (
                f"The noise of {name} has a longer memory than AR(1) gives it, so the standard "
                "errors are too small. If the model misses nothing, there is white noise on top of "
                f'a drift: add the parameter nugget_{name} = Parameter(0.5, scale="logit").'
            )
        return (
            f"The residuals of {name} lack the sharp peak of Laplace noise, so the standard errors "
            'are too small. Use normal noise, with loss="huber" if there are outliers.'
        )

    def _on_integration(self, failure: Failure) -> str:
        objective, solver = objective_of(self.fit.problem), self.fit.problem.solver
        where, label = "", objective.runs.labels[failure.culprit]
        if objective.setup.experiment and failure.culprit >= 0:
            where = f", most in experiment {label}"
        what = f"moves the result by {failure.figure:.2g} standard errors{where}"
        cure = "No lower rtol cures that: the model may be chaotic, or close to a singularity."
        if solver.atol is not None:
            cure = "Leave out the solver's atol, and fit again."
        elif self.cure < 1:
            rtol = tightened(solver, self.cure).rtol
            cure = f"Fit again with Solver(rtol={rtol:g}), which cures it."
        what = what if math.isfinite(failure.figure) else "fails"
        return f"An independent, tighter integration {what}. {_DO_NOT_USE} {cure}"

    def _on_offset(self, offset: float) -> str:
        fit, solution = self.fit, solution_of(self.fit)
        found = objective_of(fit.problem).evaluate(solution.theta, sensitivities=True)
        steps = (fit.covariance.fillna(0) @ found.gradient[0] / fit.stderr).abs()
        most = listing(steps.index[steps > steps.max() / 2]) if len(steps) > 1 else ""
        distance = offset * math.sqrt(max(solution.tested.sum(), 1))
        cure = "Fit again from here, or with several starts."
        if fit.converged:
            cure = "The integration was too coarse: lower the solver's rtol."
        return (
            f"The search stopped short: the minimum is about {distance:.2g} standard errors away"
            f"{most and f', most along {most}'}. {_DO_NOT_USE} {cure}"
        )

    def _standing_out(self, output: int) -> str:
        """The experiments with far larger residuals than the others have."""
        linear, labels = linearisation_of(self.fit), objective_of(self.fit.problem).runs.labels
        own = (linear.output == output) | (output < 0)
        squares = pd.Series(linear.normal_scores()[own] ** 2).groupby(linear.experiment[own])
        counts, usual = squares.count(), squares.mean().quantile(0.5, "lower")
        ratios = squares.mean() / usual
        chance = tail_probability(ratios * counts, counts, counts.sum() - counts, known=False)
        named = ratios[(ratios > _STANDS_OUT) & (chance * len(counts) < _CHANCE)]
        worst = labels[named.sort_values(ascending=False).index]
        return f", most in experiment{'s' * (len(worst) > 1)} {listing(worst)}" * bool(len(worst))


def _can_correlate(problem: Problem, output: int) -> bool:
    setup, observables, options = ingredients_of(problem)
    own = observables[output]
    try:
        setup.time_column(setup.table)
    except DataError:
        return False
    plain = own.distribution == "normal" and own.limits is None and not own.correlation
    return plain and options.loss == "squares" and not options.input_noise


def _other_noise(problem: Problem, output: int, failed: set[str]) -> str:
    """The noise that would explain these failures, if there is one that the problem can take."""
    noise = problem.noise[problem.outputs[output]]
    if noise.distribution == "poisson":
        return 'the counts are overdispersed: use Noise(distribution="negative_binomial")'
    if noise.distribution in COUNTS:
        return ""
    if failed & {"serial_correlation", "trend", "lack_of_fit"} and _can_correlate(problem, output):
        return 'the noise is correlated in time, as a sensor\'s is: use Noise(correlation="ar1")'
    return "the sd is understated: use Noise(estimate=True)" * ("chi_square" in failed)


def in_words(checks: Iterable[str]) -> str:
    return listing(check.replace("_", " ") for check in checks)
