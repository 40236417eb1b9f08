"""What a long call hands over to be run in chunks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyident.arrays import Columns, Floats
from pyident.execution.resources import Resources

# It takes what the jobs share and what one chunk adds, and gives arrays with a row for each job.
Compute = Callable[[Any, Any, Resources], Columns]


# In standard errors. Two searches that have both converged end far closer.
_SAME_ESTIMATE = 0.01


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where the jobs start from. Its last digits change with the CPU and the release."""

    values: Floats
    stderr: Floats

    def matches(self, others: ArrayLike) -> bool:
        """A value that the data do not determine may be any."""
        theirs = np.asarray(others, float)
        return theirs.shape == self.values.shape and not np.any(
            np.abs(theirs - self.values) > _SAME_ESTIMATE * self.stderr + 1e-9 * np.abs(theirs)
        )


@dataclass(frozen=True, eq=False)
class Work:
    """Jobs 0 to `count`. No job's result may depend on the chunk that it falls into."""

    label: str
    count: int
    compute: Compute  # a module's own function, so that it pickles
    shared: Any  # a worker unpacks it once
    part: Callable[[range], Any]
    # All that decides the results, under the names by which a refusal tells what differs.
    identity: Callable[[], Mapping[str, object]]
    thread_safe: bool
    estimate: Estimate | None = None
    # By time.monotonic. A chunk that returns later may have been cut short, and is not stored.
    deadline: float = math.inf
