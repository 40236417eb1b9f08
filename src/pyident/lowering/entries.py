"""What the graph tells a search about each parameter, beyond its size."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from pyident._core import Distribution, Entry, NoiseModel, Table
from pyident.compiler.system import System
from pyident.language import graph as g
from pyident.language.derivatives import partials
from pyident.language.graph import Node


def entries(system: System, noise: NoiseModel, free: tuple[str, ...]) -> Mapping[str, Entry]:
    """Of the `free` parameters that can be solved for: see objective/projection.hpp."""
    has_sd = [noise.model_sd and o.distribution <= Distribution.laplace for o in noise.outputs]
    return _entries(system, free, tuple(o.log for o in noise.outputs), tuple(has_sd))


@lru_cache(maxsize=32)
def _entries(
    system: System, free: tuple[str, ...], log: tuple[bool, ...], has_sd: tuple[bool, ...]
) -> Mapping[str, Entry]:
    outputs, layers = system.outputs, len(system.outputs) // len(log)
    means = [
        node.args[0] if in_log and node.op == "log" else node
        for node, in_log in zip(outputs[::layers], log, strict=True)
    ]
    sds = [outputs[k * layers + 1] for k, own in enumerate(has_sd) if own]
    tests = [node for node in g.in_order(means) if node.op in ("gt", "eq")]
    excluded, in_means = set(g.names_in([*system.dynamics, *tests])), set(g.names_in(means))
    found = {n: Entry.sd for n in g.names_in(sds) if n in free and n not in excluded | in_means}

    candidates = [name for name in free if name in in_means and name not in excluded]
    slopes, linear = partials(means, candidates), set[str]()
    for name in candidates:
        own = [k for k, each in enumerate(slopes) if name in each]
        if own and (linear | {name}).isdisjoint(g.names_in(slopes[k][name] for k in own)):
            linear.add(name)
            found[name] = Entry.linear_in_log if any(log[k] for k in own) else Entry.linear
    return found


def compared_ranges(system: System, table: Table) -> dict[str, tuple[float, float]]:
    """For each symbol that is subtracted from a column, or compared with one: that column's range.

    Such a parameter is the place of a peak or a step, and does nothing unless it is in that range.
    """
    columns = {"t": table.time, **dict(zip(system.covariates, table.covariates, strict=True))}
    columns |= zip(system.conditions, table.conditions.T, strict=True)

    def values(node: Node) -> np.ndarray:
        inner = node.args[0] if node.op == "log" else node
        with np.errstate(all="ignore"):
            own = np.asarray(columns.get(inner.name, ()), float)
            own = own if inner is node else np.log(own)
        return np.asarray(own[np.isfinite(own)])

    found = {}
    for node in g.in_order([*system.dynamics, *system.outputs]):
        for a, b in (node.args, node.args[::-1]) if node.op in ("sub", "gt") else ():
            if a.name and a.name not in columns and len(own := values(b)):
                found[a.name] = own.min(), own.max()
    return found
