"""The plain data that describe a problem. Each is checked once, when it is made."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from pyident.checks import check_choice, is_array, number, positive, whole
from pyident.errors import PyidentError
from pyident.specification.calendar import date_text, is_date

Distribution = Literal["normal", "laplace", "poisson", "negative_binomial", "binomial"]
COUNTS = ("poisson", "negative_binomial", "binomial")
# Marks a field that the first release lacks. At its default, no checkpoint's digest includes it.
LATER = {"later": True}


def _check_flags(options: object, *names: str) -> None:
    for name in names:
        if not isinstance(value := getattr(options, name), bool | np.bool_):
            raise PyidentError(f"{name} must be true or false, not {value!r}.")
        _store(options, name, bool(value))


def _store(options: object, name: str, value: object) -> None:
    object.__setattr__(options, name, value)


@dataclass(frozen=True)
class Parameter:
    """A parameter's start, and how it is estimated. Every number is in the user's units.

    Without a `start`, a fit finds one.
    `scale` is the scale of the search: "log" keeps it above zero, and "logit" between its bounds
    (0 and 1 by default). `spread` is its prior uncertainty for `identifiability`. `prior` is a
    (mean, sd) of `prior_distribution`, for the natural logarithm if `prior_scale` is "log". With
    `per_experiment` each experiment gets its own estimate, named `name[experiment]`.

    The prior's density is multiplied by θ^`prior_power`. `starts` is the distribution of a
    multistart's starts, within the bounds: ("uniform", low, high), ("normal", mean, sd) or
    ("laplace", mean, sd). With "log_" before the name, it is that of log θ; the ends stay θ's.
    """

    start: float | None = None
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    scale: Literal["linear", "log", "logit"] = "linear"
    fixed: bool = False
    spread: float | None = None
    prior: tuple[float, float] | None = None
    prior_scale: Literal["linear", "log"] = "linear"
    per_experiment: bool = False
    prior_distribution: Literal["normal", "laplace", "cauchy"] = field(
        default="normal", metadata=LATER
    )
    prior_power: float = field(default=0.0, metadata=LATER)
    starts: tuple[str, float, float] | None = field(default=None, metadata=LATER)

    def __post_init__(self) -> None:
        if self.start is not None:
            _store(self, "start", number(self.start, "start"))
        for name in ("lower", "upper"):
            if (bound := getattr(self, name)) is not None:
                _store(self, name, number(bound, name, finite=False))
        if self.spread is not None:
            _store(self, "spread", positive(self.spread, "spread"))
        check_choice(self.scale, "scale", ("linear", "log", "logit"))
        check_choice(self.prior_scale, "prior_scale", ("linear", "log"))
        check_choice(self.prior_distribution, "prior_distribution", ("normal", "laplace", "cauchy"))
        _store(self, "prior_power", number(self.prior_power, "prior_power"))
        if self.starts is not None:
            _store(self, "starts", _as_starts(self.starts))
        _check_flags(self, "fixed", "per_experiment")
        if self.prior is None and (self.prior_distribution != "normal" or self.prior_power):
            option = "prior_power" if self.prior_power else "prior_distribution"
            raise PyidentError(f"{option} needs a prior: give prior=(mean, sd).")
        if self.prior is not None:
            if not is_array(self.prior) or len(self.prior) != 2:
                raise PyidentError(f"prior must be a pair (mean, sd), not {self.prior!r}.")
            mean, sd = self.prior
            _store(self, "prior", (number(mean, "A prior's mean"), positive(sd, "A prior's sd")))
        lower, upper = self.bounds
        if self.prior_power and lower < 0:
            raise PyidentError("prior_power is for a parameter above zero. Give it lower=0.")
        if self.scale == "log" and lower < 0:
            raise PyidentError(f"A log scale cannot reach lower={lower:g}. Use 0, or leave it out.")
        if self.scale == "logit" and math.isinf(upper - lower):
            raise PyidentError("A logit scale needs finite bounds.")
        if lower >= upper and not (self.fixed and lower == upper):
            raise PyidentError(
                f"lower ({lower:g}) must be below upper ({upper:g}). To hold a parameter, fix it."
            )
        if self.start is None and self.fixed:
            raise PyidentError("A fixed parameter needs its value, as the start.")
        if self.start is not None and (fault := fault_of(self, self.start)):
            raise PyidentError(f"The start {fault}.")

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bounds, with those that the scale implies."""
        lower, upper = {"log": (0, math.inf), "logit": (0, 1)}.get(
            self.scale, (-math.inf, math.inf)
        )
        return (
            float(lower if self.lower is None else self.lower),
            float(upper if self.upper is None else self.upper),
        )


def _as_starts(given: Any) -> tuple[str, float, float]:
    if not is_array(given) or len(given) != 3:
        raise PyidentError(f"starts must be like ('normal', mean, sd), not {given!r}.")
    kinds = [log + shape for log in ("", "log_") for shape in ("uniform", "normal", "laplace")]
    check_choice(given[0], "The distribution of starts", tuple(kinds))
    kind, a, b = str(given[0]), *(number(each, "A number in starts") for each in given[1:])
    if not (b > a > (0 if kind == "log_uniform" else -math.inf) if "uniform" in kind else b > 0):
        raise PyidentError(f"starts={given!r} needs an sd above 0, or ends that rise on its scale.")
    return kind, a, b


def value_of(parameter: Parameter) -> float:
    """Its start; or else a value that it can take, on which no result may rest."""
    if parameter.start is not None:
        return parameter.start
    lower, upper = parameter.bounds
    inside = (1.0, (lower + upper) / 2, 2 * lower, upper - 1, 2 * upper)
    return next(value for value in inside if lower < value < upper)


def fault_of(parameter: Parameter, value: float) -> str:
    """Why a parameter cannot take a value, or an empty string."""
    lower, upper = parameter.bounds
    if not lower <= value <= upper:
        return f"{value:g} is outside the bounds, {lower:g} to {upper:g}. Move it, or them"
    if value in {"log": (0,), "logit": (lower, upper)}.get(parameter.scale, ()):
        return f"{value:g} cannot be reached on a {parameter.scale} scale. Move it off the bound"
    return ""


@dataclass(frozen=True, kw_only=True)
class Noise:
    """The noise on an output or an input. Its standard deviation is `sd + relative·|y|`.

    `sd` is a number, a column, or an expression in columns, parameters and model names; with a
    parameter in it, the noise is estimated by maximum likelihood. `estimate=True` does that with
    one new parameter, `sd_<output>`. `y` is the observed value, or the model's if `relative_to` is
    "fitted". `weights` (1/variance, up to a factor) is a number, a column, "direct" (|y|) or
    "inverse" (1/|y|). With `log`, the noise is Gaussian in log y.

    Unless `known` is true, only the ratios count, and s² comes from the residuals.

    For counts, `distribution` is "poisson", "negative_binomial" (which estimates `size_<output>`)
    or "binomial", where the model gives the probability and `trials` is a number or a column.
    `correlation="ar1"` is exp(-|Δt|/τ) within a run, and estimates `tau_<output>`. A value at or
    beyond `limits`, (lower, upper), is censored there, as a cell such as "<0.1" is.
    """

    sd: float | str | None = None
    relative: float = 0.0
    weights: float | str | None = None
    log: bool = False
    known: bool = False
    relative_to: Literal["observed", "fitted"] = "observed"
    estimate: bool = False
    distribution: Distribution = field(default="normal", metadata=LATER)
    trials: float | str | None = field(default=None, metadata=LATER)
    correlation: Literal["ar1"] | None = field(default=None, metadata=LATER)
    limits: tuple[float | None, float | None] | None = field(default=None, metadata=LATER)

    def __post_init__(self) -> None:
        _store(self, "relative", number(self.relative, "relative"))
        check_choice(self.relative_to, "relative_to", ("observed", "fitted"))
        _check_flags(self, "log", "known", "estimate")
        for name in ("sd", "weights"):
            value = getattr(self, name)
            if is_array(value):
                raise PyidentError(f"Put the values of {name} in a data column, and give its name.")
            if value is not None and not isinstance(value, str):
                check = number if name == "sd" and self.relative and value == 0 else positive
                _store(self, name, check(value, name))
        self._check_kind()
        sized = self.sd is not None or self.relative != 0
        counts, kind = self.distribution in COUNTS, f"distribution='{self.distribution}'"
        contradictions = {
            f"{kind} says how large the noise is. Leave out sd, relative, weights, log and "
            "estimate.": counts
            and (sized or self.weights is not None or self.log or self.estimate),
            "distribution='binomial' needs trials=, a number or a column.": (
                self.distribution == "binomial" and self.trials is None
            ),
            "trials goes only with distribution='binomial'.": (
                self.distribution != "binomial" and self.trials is not None
            ),
            f"correlation='ar1' is for normal noise, not for {kind}. Leave one out.": (
                self.correlation and self.distribution != "normal"
            ),
            f"limits cannot go with {kind if counts else 'correlation'}. Leave one out.": (
                self.limits and (counts or self.correlation)
            ),
            "relative cannot be negative.": self.relative < 0,
            "known=True needs the size of the noise. Give sd or relative; weights are only ratios, "
            "so turn them into an sd, 1/√weight.": self.known and not (sized or counts),
            "Give weights, or else sd and relative: each says how large the noise is.": (
                sized and self.weights is not None
            ),
            "With log=True, sd is a relative error already. Give it as sd, not as relative.": (
                self.log and self.relative != 0
            ),
            "estimate=True estimates the sd. Leave out sd, relative and weights.": (
                self.estimate and (sized or self.weights is not None)
            ),
            "relative_to='fitted' needs a value for relative.": (
                self.relative_to == "fitted" and not self.relative
            ),
        }
        for message, holds in contradictions.items():
            if holds:
                raise PyidentError(f"Noise: {message}")

    def _check_kind(self) -> None:
        check_choice(self.distribution, "distribution", get_args(Distribution))
        if self.correlation is not None:
            check_choice(self.correlation, "correlation", ("ar1",))
        if is_array(self.trials):
            raise PyidentError("Put the values of trials in a data column, and give its name.")
        if self.trials is not None and not isinstance(self.trials, str):
            _store(self, "trials", whole(self.trials, "trials"))
        if self.limits is None:
            return
        if not is_array(self.limits) or len(self.limits) != 2:
            raise PyidentError(
                f"limits must be a pair (lower, upper), with None or inf for no limit, not "
                f"{self.limits!r}."
            )
        lower, upper = (
            none if limit is None else number(limit, "A limit", finite=False)
            for limit, none in zip(self.limits, (-math.inf, math.inf), strict=True)
        )
        if lower >= upper:
            raise PyidentError(f"The lower limit, {lower:g}, must be below the upper, {upper:g}.")
        _store(self, "limits", (lower, upper))


@dataclass(frozen=True)
class Solver:
    """How ODEs are integrated.

    "auto" starts with the explicit method and hands a stiff or failing run to "implicit", which
    is a Radau method with CVODES behind it. Without `atol`, each state's absolute tolerance
    follows its own size, so that units do not matter.
    """

    method: Literal["auto", "explicit", "implicit", "cvodes"] = "auto"
    rtol: float = 1e-8
    atol: float | None = None
    max_steps: int = 100_000

    def __post_init__(self) -> None:
        check_choice(self.method, "The solver's method", ("auto", "explicit", "implicit", "cvodes"))
        _store(self, "rtol", positive(self.rtol, "rtol"))
        if not 1e-14 <= self.rtol <= 1e-2:
            raise PyidentError(f"rtol must be between 1e-14 and 1e-2, not {self.rtol:g}.")
        if self.atol is not None:
            _store(self, "atol", positive(self.atol, "atol"))
        _store(self, "max_steps", whole(self.max_steps, "max_steps"))


def may_tighten(solver: Solver) -> bool:
    """A fit tightens `rtol` where it must, unless a looser one, or an `atol`, was asked for."""
    return solver.rtol <= Solver.rtol and solver.atol is None


def tightened(solver: Solver, factor: float) -> Solver:
    """Down to the core's floor, below which round-off decides."""
    return replace(solver, rtol=max(float(f"{solver.rtol * factor:.3g}"), min(solver.rtol, 1e-13)))


@dataclass(frozen=True)
class Input:
    """A measured time series that drives the model.

    `data` is a table with a time column (and the experiment column, if the series differ), or a
    pair (times, values); without it, the problem's own data is used. `column` defaults to the
    input's name. A "linear" input must cover the whole run; a "hold" input keeps its last value.
    """

    data: Any = None
    _: KW_ONLY
    column: str | None = None
    interpolation: Literal["linear", "hold"] = "linear"

    def __post_init__(self) -> None:
        check_choice(self.interpolation, "interpolation", ("linear", "hold"))
        if not isinstance(self.column, str | None):
            raise PyidentError(f"column must be the name of a column, not {self.column!r}.")


@dataclass(frozen=True)
class Dose:
    """An amount added to a state: at once, or evenly over `duration`.

    A number may be given as a column that is constant within an experiment, and `amount`, `time`
    and `duration` as expressions, such as "F * weight". The dose is repeated after each `interval`,
    until there have been `count` or the run ends. Without `experiment`, every experiment gets it.
    A sample at the time of a dose is taken just after it. Among dates, `time` may be one.
    """

    state: str
    amount: float | str
    _: KW_ONLY
    time: float | str | None = None  # None: at t0
    duration: float | str = 0.0
    experiment: str | float | None = None
    interval: float | str | None = field(default=None, metadata=LATER)
    count: int | str | None = field(default=None, metadata=LATER)

    def __post_init__(self) -> None:
        if not isinstance(self.state, str):
            raise PyidentError(f"A dose's state must be the name of a state, not {self.state!r}.")
        if is_date(self.time):
            _store(self, "time", date_text(self.time, "A dose's time"))
        for name in ("amount", "time", "duration"):
            value = getattr(self, name)
            if not isinstance(value, str) and (value is not None or name != "time"):
                _store(self, name, number(value, f"A dose's {name}"))
        for name, check in (("interval", positive), ("count", whole)):
            if not isinstance(value := getattr(self, name), str | None):
                _store(self, name, check(value, f"A dose's {name}"))
        if self.interval is None and self.count not in (None, 1):
            raise PyidentError("A dose with a count needs the interval at which it is repeated.")
        if isinstance(self.experiment, np.generic):
            _store(self, "experiment", self.experiment.item())
        if not isinstance(self.experiment, str | Real | None):
            raise PyidentError(
                f"A dose's experiment must be one label, as text or a number, not "
                f"{self.experiment!r}. For several experiments, give a dose for each."
            )
