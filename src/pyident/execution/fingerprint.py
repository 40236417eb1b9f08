"""A digest of what decides a result. It is the same in every process, unlike a pickle's.

Checkpoints of earlier releases hold these digests, so the parts keep their form and their order.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass

import numpy as np

from pyident._core import FitJobs
from pyident.language import graph as g
from pyident.lowering.objective import Objective

_DATA = (
    "time covariates observed first_experiment first_row labels conditions from_steady_state "
    "action_range action_time action_target action_value"
)


def describe(objective: Objective) -> dict[str, object]:
    """A problem's numbers. The name of its data file, and comments in its model, do not count."""
    setup, layout, noise = objective.setup, objective.layout, objective.noise
    data = {name: getattr(layout, name, objective.runs.labels) for name in _DATA.split()}
    observables = [(o.name, o.relative, o.power, o.log) for o in objective.observables]
    kinds = [(o.distribution, o.scaled, o.limits) for o in objective.observables]
    later = [kinds] * any(
        kind != "normal" or scaled or limits is not None for kind, scaled, limits in kinds
    )
    inputs = [
        (f"<Scope.{i.scope.name.upper()}: {i.scope.value}>".encode(), i.index, sd, i.relative)
        for i, sd in zip(noise.inputs, layout.input_sd, strict=True)
    ]
    # A black box may depend on more than its source shows, so its answer at the start counts too.
    probe = f"{objective.evaluate(setup.stand_in).cost[0]:.8g}" if objective.model.box else None
    return {
        "model": objective.system,
        "answer of the black box": probe,
        "data": data | {"pin": (layout.pin_output, layout.pin_row)},
        "parameters": (setup.parameters, setup.constants),
        "noise": (observables, layout.sd, objective.cost_options, inputs, *later),
        "solver": setup.solver,
    }


def describe_settings(jobs: FitJobs) -> dict[str, object]:
    """Without the starts, whose last digits may differ from one CPU to the next."""
    search = list(map(int, jobs.methods)), jobs.max_evaluations
    outcomes = jobs.first_index, jobs.hessian_tolerance, jobs.matrices
    settings = 0, np.empty(0), *search, None, None, None, (), None, *outcomes
    return {"observations": jobs.observations, "settings": settings}


def digest(value: object) -> str:
    found = hashlib.sha256()
    for piece in _pieces(value):
        found.update(len(piece).to_bytes(8, "little"))
        found.update(piece)
    return found.hexdigest()


def _pieces(value: object) -> Iterator[bytes | memoryview]:
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.dtype.hasobject):
        value = value.tolist()
    if isinstance(value, np.ndarray):
        yield f"{value.dtype.str}{value.shape}".encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, str | int | float | None):
        yield ascii(value).encode()
    elif isinstance(value, g.Node):
        yield from _pieces([value])
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif is_dataclass(value):
        given = [(field, getattr(value, field.name)) for field in fields(value)]
        yield from _pieces([own for f, own in given if not (f.metadata and own == f.default)])
    elif not isinstance(value, tuple | list):
        raise TypeError(f"A {type(value).__name__} has no fingerprint.")
    elif all(isinstance(item, str | int | float | None) for item in value):
        yield ascii(list(value)).encode()
    elif all(isinstance(item, g.Node) for item in value):
        place = {node: k for k, node in enumerate(g.in_order(value))}
        nodes = [(n.op, n.name, float(n.value), [place[a] for a in n.args]) for n in place]
        yield ascii((nodes, [place[node] for node in value])).encode()
    else:
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
