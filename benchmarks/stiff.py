"""Stiff models with the default solver, against pyident's own CVODES path."""

from collections.abc import Callable, Iterator

import numpy as np
import petab_models
import workloads as w
from timing import Row, require, speedup, take_turns
from workloads import Floats

import pyident
from pyident.problem import objective_of

SETS, POINTS = 128, 64
FITS = {
    "Robertson": (w.ROBERTSON, w.ROBERTSON_RATES, w.ROBERTSON_TIMES, w.robertson_states),
    "binding": (w.BINDING, w.BINDING_RATES, w.BINDING_TIMES, w.binding_states),
}
OUTPUTS = {"Robertson": ("a", "b", "c"), "binding": ("drug", "target", "bound")}
PUBLISHED = ("Boehm", "Elowitz", "Fujita")


def run() -> Iterator[Row]:
    for name in FITS:
        yield compare(f"{name}, fit_many, per fit", batch_of_fits(name), SETS, 10)
    for path in petab_models.problems(PUBLISHED):
        name, problem = path.parent.name, pyident.read_petab(path)
        yield compare(f"{name}: gradients at {POINTS} points", gradients(problem, POINTS), 1, 5)
        yield compare(f"{name}: one gradient", gradients(problem, 1), 1, 1)


def compare(
    work: str, prepare: Callable[[str], Callable[[], Floats]], count: int, target: float
) -> Row:
    """Each row of the answers must agree to 1e-4 of its largest entry."""
    calls = {method: prepare(method) for method in ("auto", "cvodes")}
    ours, theirs = calls["auto"](), calls["cvodes"]()
    gap = np.max(np.abs(ours - theirs) / np.abs(theirs).max(axis=1, keepdims=True))
    require(gap < 1e-4, f"{work}: the integrators differ by {gap:.0e}")
    times = take_turns(calls, rounds=5)
    return speedup(work, "our CVODES", times["auto"] / count, times["cvodes"] / count, target)


def batch_of_fits(name: str) -> Callable[[str], Callable[[], Floats]]:
    """Simulated data with 3% noise, from starts that are off by 30%."""
    text, rates, times, states = FITS[name]
    truth = np.array(list(rates.values()))
    exact = states(truth).T
    sd = 0.03 * exact + 1e-3 * exact.max(axis=1, keepdims=True)
    sets = exact + sd * np.random.default_rng(0).standard_normal((SETS, *exact.shape))
    observations = dict(zip(OUTPUTS[name], sets.transpose(1, 0, 2), strict=True))
    table = {"t": times} | {output: values[0] for output, values in observations.items()}
    table |= {f"sd_{output}": values for output, values in zip(observations, sd, strict=True)}
    noise = {output: pyident.Noise(sd=f"sd_{output}") for output in observations}
    start = {rate: value * 1.3 ** (-1) ** k for k, (rate, value) in enumerate(rates.items())}

    def prepare(method: str) -> Callable[[], Floats]:
        problem = pyident.Problem(text, table, start, noise=noise, solver=pyident.Solver(method))
        options = {"observations": observations, "workers": 1, "progress": False}
        return lambda: pyident.fit_many(problem, **options).estimates.to_numpy() / truth

    return prepare


def gradients(problem: pyident.Problem, count: int) -> Callable[[str], Callable[[], Floats]]:
    """By log θ, at points about 10% from the nominal values."""

    def prepare(method: str) -> Callable[[], Floats]:
        objective = objective_of(problem.replace(solver=pyident.Solver(method)))
        start = objective.setup.start
        points = start * np.random.default_rng(0).lognormal(0, 0.1, (count, len(start)))
        return lambda: objective.evaluate(points, sensitivities=True, workers=1).gradient * points

    return prepare
