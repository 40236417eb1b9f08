"""Fast calibration of ODE and algebraic models, with a verdict on the estimate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each public name's module, which is imported when the name is first used.
_MODULES = {
    "analyses.calibration": "Calibration invert",
    "analyses.comparison": "Comparison compare",
    "analyses.curvature": "Curvature curvature",
    "analyses.derived": "Derived derive",
    "analyses.profiling.profile": "Profile profile",
    "analyses.profiling.region": "Region region",
    "analyses.profiling.surface": "Surface surface",
    "analyses.identifiability": (
        "Bias Design Identifiability Round Selection Subset Subsets Sweep "
        "design identifiability select"
    ),
    "analyses.monte_carlo": "MonteCarlo monte_carlo",
    "analyses.prediction": "predict",
    "analyses.reliability": "Reliability reliability",
    "analyses.residuals": "Residuals residuals",
    "data": "DataFile",
    "errors": "DataError ModelError PyidentError",
    "petab_sbml": "read_petab read_sbml",
    "files.problem_file": "read_problem",
    "files.saved": "load save",
    "fitting.batch": "Batch fit_many",
    "fitting.result": "Fit",
    "fitting.single": "evaluate fit",
    "fitting.verdict": "Verdict",
    "interop.callables": "Callables callables",
    "interop.hessian": "Hessian hessian",
    "interop.simplex": "simplex",
    "plots": "plot report",
    "model.model": "Model",
    "specification.options": "Dose Input Noise Parameter Solver",
    "problem": "Problem",
    "status": "Status",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "Batch",
    "Bias",
    "Calibration",
    "Callables",
    "Comparison",
    "Curvature",
    "DataError",
    "DataFile",
    "Derived",
    "Design",
    "Dose",
    "Fit",
    "Hessian",
    "Identifiability",
    "Input",
    "Model",
    "ModelError",
    "MonteCarlo",
    "Noise",
    "Parameter",
    "Problem",
    "Profile",
    "PyidentError",
    "Region",
    "Reliability",
    "Residuals",
    "Round",
    "Selection",
    "Solver",
    "Status",
    "Subset",
    "Subsets",
    "Surface",
    "Sweep",
    "Verdict",
    "callables",
    "compare",
    "curvature",
    "derive",
    "design",
    "evaluate",
    "fit",
    "fit_many",
    "hessian",
    "identifiability",
    "invert",
    "load",
    "monte_carlo",
    "plot",
    "predict",
    "profile",
    "read_petab",
    "read_problem",
    "read_sbml",
    "region",
    "reliability",
    "report",
    "residuals",
    "save",
    "select",
    "simplex",
    "surface",
]

if TYPE_CHECKING:
    from pyident.analyses.calibration import Calibration, invert
    from pyident.analyses.comparison import Comparison, compare
    from pyident.analyses.curvature import Curvature, curvature
    from pyident.analyses.derived import Derived, derive
    from pyident.analyses.identifiability import (
        Bias,
        Design,
        Identifiability,
        Round,
        Selection,
        Subset,
        Subsets,
        Sweep,
        design,
        identifiability,
        select,
    )
    from pyident.analyses.monte_carlo import MonteCarlo, monte_carlo
    from pyident.analyses.prediction import predict
    from pyident.analyses.profiling.profile import Profile, profile
    from pyident.analyses.profiling.region import Region, region
    from pyident.analyses.profiling.surface import Surface, surface
    from pyident.analyses.reliability import Reliability, reliability
    from pyident.analyses.residuals import Residuals, residuals
    from pyident.data import DataFile
    from pyident.errors import DataError, ModelError, PyidentError
    from pyident.files.problem_file import read_problem
    from pyident.files.saved import load, save
    from pyident.fitting.batch import Batch, fit_many
    from pyident.fitting.result import Fit
    from pyident.fitting.single import evaluate, fit
    from pyident.fitting.verdict import Verdict
    from pyident.interop.callables import Callables, callables
    from pyident.interop.hessian import Hessian, hessian
    from pyident.interop.simplex import simplex
    from pyident.model.model import Model
    from pyident.petab_sbml import read_petab, read_sbml
    from pyident.plots import plot, report
    from pyident.problem import Problem
    from pyident.specification.options import Dose, Input, Noise, Parameter, Solver
    from pyident.status import Status
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'pyident' has no attribute '{name}'")
        value = globals()[name] = getattr(import_module(f"pyident.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
