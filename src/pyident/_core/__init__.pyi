"""The C++ core. Each name is described in the header that declares it."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import ClassVar, Self, TypeAlias, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Floats: TypeAlias = NDArray[np.float64]
_Integers: TypeAlias = NDArray[np.int64]
_Counts: TypeAlias = NDArray[np.int32]
_Codes: TypeAlias = NDArray[np.uint8]
_Flags: TypeAlias = NDArray[np.bool_]
_Progress: TypeAlias = Callable[[int], None] | None

LANES: int
STEEPEST: float

@dataclass_transform(kw_only_default=True)
class _Record:
    """A struct. A field that is left out has its default, which for an array is an empty one."""

    _fields: ClassVar[tuple[str, ...]]
    def _replace(self, **changes: object) -> Self: ...

# model/function.hpp, model/system.hpp and model/space.hpp

class Function(_Record):
    value: int = ...
    derivative: int = ...
    size: int = ...
    row_start: list[int] = ...
    state: list[int] = ...
    parameter_row: list[int] = ...
    parameter: list[int] = ...
    by_time: bool = ...

class System(_Record):
    states: int
    slots: int
    conditions_at: int
    sides_at: int
    derived_at: int
    prepare: int
    start: Function = ...
    rhs: Function = ...
    lane_rhs: Function = ...
    outputs: Function = ...
    roots: Function = ...
    gross_rates: int
    forcing: int
    forcing_terms: int
    may_run_empty: bool
    timed: list[bool]
    resets: list[Function]

class Integrator(IntEnum):
    auto = ...
    explicit = ...
    cvodes = ...

class SolverOptions(_Record):
    method: Integrator
    rtol: float
    atol: float
    max_steps: int

class Scale(IntEnum):
    linear = ...
    log = ...
    logit = ...

class Space(_Record):
    lower: list[float]
    upper: list[float]
    scale: list[Scale]
    typical: list[float]

class Binding(_Record):
    theta_of_parameter: list[int]
    column_of_parameter: list[int]
    theta_of_column: list[int]
    dynamic: int

# model/table.hpp, model/noise.hpp and model/problem.hpp

class Table(_Record):
    time: _Floats
    source_row: _Integers
    covariates: _Floats
    observed: _Floats
    sd: _Floats
    input_sd: _Floats
    first_experiment: _Integers
    first_row: _Integers
    conditions: _Floats
    from_steady_state: _Flags
    bindings: list[Binding] = ...
    action_range: _Integers
    action_time: _Floats
    action_target: _Integers
    action_value: _Floats
    pin_row: int = ...
    pin_output: int = ...

class Distribution(IntEnum):
    normal = ...

class Scope(IntEnum):
    row = ...
    experiment = ...
    all = ...

class Loss(IntEnum):
    squares = ...
    huber = ...
    soft_l1 = ...

class CostForm(IntEnum):
    likelihood = ...
    sum_of_squares = ...
    concentrated = ...

class OutputNoise(_Record):
    distribution: Distribution = ...
    log: bool
    power: float
    relative: float

class NoisyInput(_Record):
    scope: Scope
    index: int
    relative: float

class Prior(_Record):
    theta: int
    mean: float
    sd: float
    log: bool

class NoiseModel(_Record):
    outputs: list[OutputNoise]
    known: bool
    model_sd: bool
    inputs: list[NoisyInput]
    diagonal: bool
    loss: Loss
    cutoff: float
    priors: list[Prior]
    @property
    def robust(self) -> bool: ...
    @property
    def form(self) -> CostForm: ...
    def prior_rows(self, theta: _Floats, /) -> _Floats: ...
    def rise_of_squares(self, rise: _Floats, dof: float, /) -> _Floats: ...

class Problem:
    def __init__(
        self,
        system: System,
        solver: SolverOptions,
        table: Table,
        noise: NoiseModel,
        slots: Sequence[float],
        space: Space,
        /,
    ) -> None: ...
    @property
    def rank_tolerance(self) -> float: ...

# run/fits.hpp

class Status(IntEnum):
    converged = ...
    stalled = ...
    out_of_evaluations = ...
    not_searched = ...
    not_finite = ...
    bad_noise = ...
    too_many_steps = ...
    step_too_small = ...
    endless_switching = ...
    no_steady_state = ...
    bad_data = ...
    too_few_observations = ...

class Role(IntEnum):
    free = ...
    held = ...
    at_lower = ...
    at_upper = ...
    no_effect = ...
    compensated = ...

class Method(IntEnum):
    auto = ...
    lm = ...
    simplex = ...
    plain_simplex = ...
    bfgs = ...

class Resample(IntEnum):
    none = ...
    parametric = ...
    bootstrap = ...
    jackknife = ...

class Resampling(_Record):
    method: Resample = ...
    seed: int = ...
    sigma: float = ...
    dof: int = ...

class FitJobs(_Record):
    count: int = ...
    starts: _Floats
    held: _Flags = ...
    pins: _Floats = ...
    sets: _Integers = ...
    observations: list[_Floats] = ...
    resampling: Resampling = ...
    first_index: int = ...
    methods: list[Method] = ...
    max_evaluations: int = ...
    hessian_tolerance: float = ...
    matrices: bool = ...

class FitResults(_Record):
    theta: _Floats
    variance: _Floats
    roles: _Codes
    status: _Codes
    cost: _Floats
    wrss: _Floats
    sigma: _Floats
    cost_per_variance: _Floats
    offset: _Floats
    pinned: _Floats
    observations: _Counts
    dof: _Counts
    evaluations: _Counts
    failures: _Counts
    stiff: _Codes
    covariance: _Floats
    factor: _Floats
    eigenvalues: _Floats
    hessian_error: _Floats
    hessian: _Floats
    directions: _Floats
    ladder: _Floats

def fit(problem: Problem, jobs: FitJobs, workers: int, progress: _Progress, /) -> FitResults: ...

# run/points.hpp and objective/linearisation.hpp

class Failure(_Record):
    experiment: int
    row: int
    output: int
    time: float
    states: list[float]

class PointJobs(_Record):
    points: ArrayLike
    sensitivities: bool
    source_rows: int
    tight: bool
    independent: bool

class PointResults(_Record):
    status: _Codes
    cost: _Floats
    wrss: _Floats
    gradient: _Floats
    values: _Floats
    failures: list[Failure]

def evaluate(
    problem: Problem, jobs: PointJobs, workers: int, progress: _Progress, /
) -> PointResults: ...

class Linearisation:
    status: Status
    has_values: bool
    output: _Integers
    row: _Integers
    position: _Integers
    experiment: _Integers
    is_log: _Flags
    observed: _Floats
    fitted: _Floats
    jacobian: _Floats
    sd: _Floats
    residuals: _Floats
    def __init__(
        self, problem: Problem, theta: _Floats, sensitivities: bool, planned: bool, /
    ) -> None: ...
    def whiten(self, values: _Floats, /) -> _Floats: ...
    def log_likelihood(self) -> float: ...
