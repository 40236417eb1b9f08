"""Fast calibration of ODE and algebraic models, with a verdict on the estimate."""

from pyident.analyses.curvature import Curvature, curvature
from pyident.analyses.monte_carlo import MonteCarlo, monte_carlo
from pyident.analyses.reliability import Reliability, reliability
from pyident.data import DataFile
from pyident.errors import DataError, ModelError, PyidentError
from pyident.files.problem_file import read_problem
from pyident.fitting.batch import Batch, fit_many
from pyident.fitting.result import Fit
from pyident.fitting.single import evaluate, fit
from pyident.fitting.verdict import Verdict
from pyident.problems.model import Model
from pyident.problems.options import Dose, Input, Noise, Parameter, Solver
from pyident.problems.problem import Problem
from pyident.problems.status import Status

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Curvature",
    "DataError",
    "DataFile",
    "Dose",
    "Fit",
    "Input",
    "Model",
    "ModelError",
    "MonteCarlo",
    "Noise",
    "Parameter",
    "Problem",
    "PyidentError",
    "Reliability",
    "Solver",
    "Status",
    "Verdict",
    "curvature",
    "evaluate",
    "fit",
    "fit_many",
    "monte_carlo",
    "read_problem",
    "reliability",
]
