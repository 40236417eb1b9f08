"""The ways in which a call in chunks ends without a result."""

from pyident.errors import PyidentError


class BrokenOff(PyidentError):
    """The machinery failed, not the problem: a worker died, or a disk is full."""


class ExecutorFailed(Exception):
    """An executor can go no further. The driver adds what that means for the results."""


class ShardStored(Exception):
    """The call was asked for one shard only. The message says what was done."""
