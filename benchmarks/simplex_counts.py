"""How many evaluations each simplex needs to come within 1e-6·s² of the least E.

The methods stop by different rules, so each is counted up to that same mark, on the same function.
The kinetics problems are read from the folder PYIDENT_KINETICS, where there is one.
"""

import contextlib
import json
import os
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import ours
import workloads as w
from scipy.optimize import minimize
from timing import Row

import pyident

KINETICS = Path(
    os.environ.get("PYIDENT_KINETICS", Path(__file__).parents[2] / "shared/reference/kinetics")
)
STARTS, BUDGET = 15, 5000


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


def searches(start: w.Floats, bounds: list) -> dict[str, Callable[[Callable], object]]:
    endless = {"xatol": 0, "fatol": 0, "maxfev": BUDGET, "maxiter": BUDGET}
    ours = partial(pyident.simplex, x0=start, bounds=bounds, maxfev=BUDGET)
    return {
        "line search": ours,
        "plain expansion": partial(ours, line_search=False),
        "SciPy": partial(minimize, x0=start, bounds=bounds, method="Nelder-Mead", options=endless),
    }


def run() -> Iterator[Row]:
    """Medians over the problem's own start and others within a factor of 1.3 of it."""
    savings, missed = defaultdict(list), 0
    for name, problem in problems():
        fit, functions = pyident.fit(problem), pyident.callables(problem)
        mark = fit.wrss + 1e-6 * fit.sigma**2
        factors = 1.3 ** np.random.default_rng(0).uniform(-1, 1, (STARTS, len(fit.estimates)))
        factors[0] = 1
        counts = defaultdict(list)
        for start in np.asarray(functions.start) * factors:
            for method, search in searches(start, functions.bounds).items():
                counts[method].append(count_to(mark, functions.cost, search))
        medians = {method: statistics.median(values) for method, values in counts.items()}
        misses = " / ".join(str(np.isinf(values).sum()) for values in counts.values())
        detail = " / ".join(f"{count:.0f}" for count in medians.values()) + f"; missed {misses}"
        ratio = medians["SciPy"] / medians["line search"]
        yield Row(f"Simplex evaluations, {name}", "SciPy", ratio, detail=detail)
        missed += np.isinf(counts["line search"]).sum()
        for other in ("plain expansion", "SciPy"):
            savings[other].append(min(medians[other], BUDGET) / medians["line search"])
    for other, ratios in savings.items():
        work = f"Simplex evaluations, {{}} of {len(ratios)}"
        yield Row(work.format("geometric mean"), other, statistics.geometric_mean(ratios), 1)
        yield Row(work.format("worst"), other, min(ratios), round(1 / 1.1, 2))
    yield Row("Simplex, minima missed", "", missed, 0, at_most=True, unit="")
