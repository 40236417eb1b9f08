from pyident.analyses.identifiability.analysis import Identifiability, identifiability
from pyident.analyses.identifiability.fixing import Bias
from pyident.analyses.identifiability.planning import Design, design
from pyident.analyses.identifiability.searches import Subset, Subsets
from pyident.analyses.identifiability.selection import Round, Selection, select
from pyident.analyses.identifiability.sweep import Sweep

__all__ = [
    "Bias",
    "Design",
    "Identifiability",
    "Round",
    "Selection",
    "Subset",
    "Subsets",
    "Sweep",
    "design",
    "identifiability",
    "select",
]
