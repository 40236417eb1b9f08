"""How many evaluations each simplex needs to come within 1e-6·s² of the least E.

The methods stop by different rules, so each is counted up to the same mark instead, from the same
first simplex (5% along each axis), with restarts left out. The kinetics problems are read from the
folder PYIDENT_KINETICS, with an `expected.json` and its tables, where there is one.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import ours
import workloads as w

import pyident

KINETICS = Path(
    os.environ.get("PYIDENT_KINETICS", Path(__file__).parents[2] / "shared/reference/kinetics")
)
STARTS, BUDGET = 20, 20_000


class Arrived(Exception):
    pass


def problems() -> Iterator[tuple[str, pyident.Problem]]:
    yield "Monod", ours.monod_problem(w.monod_sets(1)[0], w.monod_sd())
    if not KINETICS.exists():
        return
    for name, case in json.loads((KINETICS / "expected.json").read_text())["cases"].items():
        if "fit_each" in case:
            continue
        defined = case.get("definitions", {}) | case["observed"]
        lines = [f"{k} = {v}" for k, v in defined.items() if k != v]
        lines += [f"d{k}/dt = {v}\n{k}(0) = {case['initial'][k]}" for k, v in case["odes"].items()]
        lower = case.get("lower", {})
        start = {k: pyident.Parameter(v, lower=lower.get(k)) for k, v in case["start"].items()}
        data = KINETICS / case["data"]
        yield name, pyident.Problem("\n".join(lines), data, start, time=case["time"], t0=case["t0"])


def count_to(mark: float, cost: Callable, search: Callable[[Callable], object]) -> float:
    calls = 0

    def counted(theta: w.Floats) -> float:
        nonlocal calls
        calls += 1
        if (value := cost(theta)) <= mark:
            raise Arrived
        return value

    with contextlib.suppress(Arrived):
        search(counted)
        return np.inf
    return calls
