"""Profiles of a fit in which a few experiments leave their own parameters undetermined.

Every refit would wander along those parameters, at many times the cost. They bear on the other
experiments only through the shared ones, so each of the two parts is profiled with the other held.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pyident.analyses.profiling.paths import baseline_of, parameter_paths
from pyident.analyses.profiling.profile import Profile, collect
from pyident.analyses.profiling.walk import run_walks
from pyident.errors import listing
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, solution_of, t_quantile_of
from pyident.problem import ingredients_of

# With fewer parameters, the full profiles are quick enough.
_FEWEST = 20


def loose_experiments(fit: Fit) -> dict[str, NDArray[np.bool_]]:
    """Each with a parameter whose error exceeds its size, and the entries of θ that it owns."""
    setup, solution = ingredients_of(fit.problem).setup, solution_of(fit)
    own = [name for name, p in setup.parameters.items() if p.per_experiment and not p.fixed]
    is_loose = solution.tested & ~(solution.stderr < np.abs(solution.theta))
    found = {}
    for label in setup.experiments if own and len(is_loose) >= _FEWEST else ():
        entries = np.isin(list(setup.estimated), [f"{name}[{label}]" for name in own])
        if is_loose[entries].any():
            found[str(label)] = entries
    return found if 4 * len(found) <= len(setup.experiments) else {}


def profile_by_parts(fit: Fit, level: float, resources: Resources) -> Profile:
    """The intervals lie within those of `profile`."""
    parts, baseline = loose_experiments(fit), baseline_of(fit)
    loose, threshold = np.any(list(parts.values()), axis=0), t_quantile_of(fit, level)
    paths = []
    for j in range(len(loose)):
        held = next((~own for own in parts.values() if own[j]), loose)
        paths += parameter_paths(baseline, j, threshold, held)
    walks = run_walks(baseline, paths, resources)
    found = collect(
        fit, level, list(range(len(loose))), [path.origin for path in paths[::2]], walks
    )
    note = (
        f"The parameters of {listing(parts)} are profiled with all others held, and the others "
        "with those held. The full intervals, from profile(), can be wider, and take much longer."
    )
    return replace(found, notes=(*found.notes, note))
