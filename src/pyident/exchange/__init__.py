"""PEtab problems and SBML models, translated into model text and an ordinary `Problem`."""

from pyident.exchange.petab import read_petab
from pyident.exchange.sbml import read_sbml

__all__ = ["read_petab", "read_sbml"]
