"""Problems for other tools' methods, and our methods for other tools' functions."""

from pyident.interop.curvature_matrix import Hessian, hessian
from pyident.interop.handing_out import Callables, callables
from pyident.interop.nelder_mead import simplex

__all__ = ["Callables", "Hessian", "callables", "hessian", "simplex"]
