"""`cached_property` without the lock that it has in Python 3.11.

That lock is one for all instances, and a forked process inherits it from a thread that holds it.
"""

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    def cached_property(compute: Any) -> Any:
        found = functools.cached_property(compute)
        found.lock = nullcontext()
        return found
