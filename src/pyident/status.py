"""How a search or an evaluation ended."""

from enum import StrEnum

from pyident import _core


class Status(StrEnum):
    """The outcome of a fit. The first four come with estimates; the others are failures."""

    CONVERGED = "converged"
    STALLED = "stalled"
    OUT_OF_EVALUATIONS = "out_of_evaluations"
    NOT_SEARCHED = "not_searched"
    NOT_FINITE = "not_finite"
    BAD_NOISE = "bad_noise"
    TOO_MANY_STEPS = "too_many_steps"
    STEP_TOO_SMALL = "step_too_small"
    ENDLESS_SWITCHING = "endless_switching"
    NO_STEADY_STATE = "no_steady_state"
    BAD_DATA = "bad_data"
    TOO_FEW_OBSERVATIONS = "too_few_observations"

    @property
    def advice(self) -> str:
        """What happened, and what to do about it."""
        return _ADVICE[self]


# By the core's codes.
STATUSES = tuple(Status(code.name) for code in _core.Status)
CONVERGED, FIRST_FAILURE = _core.Status.converged, _core.Status.not_finite

_ADVICE = {
    Status.CONVERGED: "This is a minimum.",
    Status.STALLED: (
        "The search could get no further, but this is not a minimum. Try other starts, "
        "bounds, or a log scale."
    ),
    Status.OUT_OF_EVALUATIONS: (
        "The search ran out of evaluations. Start again from here, or raise any max_evaluations."
    ),
    Status.NOT_SEARCHED: "These values are not a minimum. Fit from them.",
    Status.NOT_FINITE: "Change the start, or bound the parameters to where the model is defined.",
    Status.BAD_NOISE: (
        "An sd, or the mean of a count, must be above zero, and a probability between 0 and 1. Add "
        "a small constant, or change the start."
    ),
    Status.TOO_MANY_STEPS: (
        "The integrator ran out of steps. Change the start, raise the solver's max_steps, or "
        "leave its method at 'auto'."
    ),
    Status.STEP_TOO_SMALL: (
        "The integrator's step fell to nothing, as when a state grows without limit. Change the "
        "start, or bound the parameters."
    ),
    Status.ENDLESS_SWITCHING: (
        "A switch flips back and forth, or an event fires, without end. Replace the switch with a "
        "smooth function, such as x/(x + small), or let the event move its state clear of the "
        "threshold."
    ),
    Status.NO_STEADY_STATE: (
        "There is no steady state: the model keeps growing or oscillating. Change the start, or "
        "the guess in steady()."
    ),
    Status.BAD_DATA: (
        "A value is infinite, is no count, has no logarithm or has an sd of zero; every value is "
        "censored; or a time, condition or input is unusable. Fit this data set alone to see the "
        "row."
    ),
    Status.TOO_FEW_OBSERVATIONS: "There are fewer observations than parameters. Fix some of them.",
}
