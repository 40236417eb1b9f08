"""What a long call hands over to be run in chunks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pyident.arrays import Columns
from pyident.execution.resources import Resources

# It takes what the jobs share and what one chunk adds, and gives arrays with a row for each job.
Compute = Callable[[Any, Any, Resources], Columns]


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
