"""Which parameters the data can determine, and what to measure next (Brun et al. 2001)."""

from pyident.analyses.identifiability.analysis import Identifiability, identifiability
from pyident.analyses.identifiability.planning import Design, design
from pyident.analyses.identifiability.selection import Selection, select

__all__ = ["Design", "Identifiability", "Selection", "design", "identifiability", "select"]
