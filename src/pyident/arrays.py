"""The types of the arrays that packages hand to one another."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
# Named arrays, each with a row for each job, as chunks travel and are stored.
Columns = dict[str, NDArray[Any]]
