"""The public names. Each is imported from its module when it is first used."""

from .analyses.calibration import Calibration as Calibration, invert as invert
from .analyses.comparison import Comparison as Comparison, compare as compare
from .analyses.curvature import Curvature as Curvature, curvature as curvature
from .analyses.derived import Derived as Derived, derive as derive
from .analyses.identifiability.analysis import (
    Identifiability as Identifiability,
    identifiability as identifiability,
)
from .analyses.identifiability.fixing import Bias as Bias
from .analyses.identifiability.planning import Design as Design, design as design
from .analyses.identifiability.searches import Subset as Subset, Subsets as Subsets
from .analyses.identifiability.selection import (
    Round as Round,
    Selection as Selection,
    select as select,
)
from .analyses.identifiability.sweep import Sweep as Sweep
from .analyses.monte_carlo import MonteCarlo as MonteCarlo, monte_carlo as monte_carlo
from .analyses.prediction import predict as predict
from .analyses.profiling.profile import Profile as Profile, profile as profile
from .analyses.profiling.region import Region as Region, region as region
from .analyses.profiling.surface import Surface as Surface, surface as surface
from .analyses.reliability import Reliability as Reliability, reliability as reliability
from .analyses.residuals import Residuals as Residuals, residuals as residuals
from .data import DataFile as DataFile
from .errors import DataError as DataError, ModelError as ModelError, PyidentError as PyidentError
from .files.problem_file import read_problem as read_problem
from .files.saved import load as load, save as save
from .fitting.batch import Batch as Batch
from .fitting.many import fit_many as fit_many
from .fitting.result import Fit as Fit
from .fitting.single import evaluate as evaluate, fit as fit
from .fitting.verdict import Verdict as Verdict
from .interop.callables import Callables as Callables, callables as callables
from .interop.hessian import Hessian as Hessian, hessian as hessian
from .interop.simplex import simplex as simplex
from .model.model import Model as Model
from .petab_sbml import read_petab as read_petab, read_sbml as read_sbml, write_petab as write_petab
from .plots import plot as plot, report as report
from .problem import Problem as Problem
from .specification.options import (
    Dose as Dose,
    Input as Input,
    Noise as Noise,
    Parameter as Parameter,
    Solver as Solver,
)
from .status import Status as Status

__version__: str
