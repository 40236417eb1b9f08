"""PEtab problems and SBML models, translated into model text and an ordinary `Problem`."""

from pyident.petab_sbml.petab import read_petab, write_petab
from pyident.petab_sbml.sbml import read_sbml

__all__ = ["read_petab", "read_sbml", "write_petab"]
