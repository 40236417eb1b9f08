"""One large fit: many groups, many experiments on two threads, and the verdict's cost."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import petab_models
import workloads as w
from timing import Row, duration, require, speedup, take_turns

import pyident
from pyident.problem import objective_of

GROUPS, EXPERIMENTS = (10, 100, 1000), 400
DECAYS = {
    "algebraic": "y = a * exp(-k * t) + base",
    "ODE": "dx/dt = -k * x\nx(0) = a\ny = x + base",
}
PUBLISHED = ("Sneyd", "Fujita", "Brannmark")


def run() -> Iterator[Row]:
    for kind in DECAYS:
        yield from many_groups(kind)
    yield many_experiments()
    yield from verdicts()


def many_groups(kind: str) -> Iterator[Row]:
    """Simulated decays at 12 times. Each has its own amplitude and rate, and all share a base."""

    def fit_and_judge(count: int) -> None:
        rng, t = np.random.default_rng(0), np.linspace(0, 11, 12)
        a, k = rng.uniform(8, 12, (count, 1)), rng.uniform(0.2, 0.5, (count, 1))
        y = a * np.exp(-k * t) + 1 + 0.1 * rng.standard_normal((count, len(t)))
        table = {"run": np.arange(count).repeat(len(t)), "t": np.tile(t, count), "y": y.ravel()}
        own = partial(pyident.Parameter, per_experiment=True)
        start = {"a": own(7), "k": own(0.25), "base": 0.5}
        fit = pyident.fit(pyident.Problem(DECAYS[kind], table, start, experiment="run"), workers=1)
        verdict = pyident.reliability(fit, workers=1, progress=False).verdict
        require(verdict == "reliable", f"the verdict on {count} groups is {verdict}")

    times = take_turns({str(count): partial(fit_and_judge, count) for count in GROUPS}, rounds=3)
    for few, many in pairwise(times):
        yield Row(
            f"Fit and verdict, {many} groups, {kind}",
            f"{few} groups",
            times[many] / times[few],
            20,
            at_most=True,
            detail=f"{duration(times[many])} / {duration(times[few])}",
        )


def many_experiments() -> Row:
    """Simulated Monod runs from different substrate levels, sampled as in W1."""
    model = pyident.Model(w.MONOD.replace("S(0) = 10", "S(0) = S0"))
    rng, truth = np.random.default_rng(0), dict(zip(w.NAMES, w.TRUTH, strict=True))
    levels = np.linspace(5, 50, 10)
    exact = np.array([model.simulate(w.TIMES, truth | {"S0": s})[["S", "X"]] for s in levels])
    runs = np.arange(EXPERIMENTS).repeat(len(w.TIMES))
    values = exact[np.arange(EXPERIMENTS) % len(levels)].reshape(-1, 2)
    values += 0.1 * rng.standard_normal(values.shape)
    table = {"run": runs, "t": np.tile(w.TIMES, EXPERIMENTS), "S0": levels[runs % len(levels)]}
    table |= {"S": values[:, 0], "X": values[:, 1]}
    start = dict(zip(w.NAMES, w.START, strict=True))
    problem = pyident.Problem(model, table, start, experiment="run")
    fits = {str(n): partial(pyident.fit, problem, workers=n) for n in (1, 2)}
    require(fits["1"]().estimates.equals(fits["2"]().estimates), "two threads give another fit")
    times = take_turns(fits, rounds=15)
    work = f"One fit of {EXPERIMENTS} experiments, two threads"
    return speedup(work, "one thread", times["2"], times["1"], 1.7)


def verdicts() -> Iterator[Row]:
    """At the nominal values."""
    for path in petab_models.problems(PUBLISHED):
        fit = pyident.evaluate(pyident.read_petab(path))
        theta, evaluate = fit.estimates.to_numpy(), objective_of(fit.problem).evaluate
        calls = {
            "verdict": partial(pyident.reliability, fit, workers=1, progress=False),
            "gradient": partial(evaluate, theta, sensitivities=True),
        }
        times = take_turns(calls, rounds=5)
        yield Row(
            f"{path.parent.name}: the verdict, for each of {len(theta)} parameters",
            "one gradient",
            times["verdict"] / times["gradient"] / len(theta),
            12,
            at_most=True,
            detail=f"{duration(times['verdict'])} / {duration(times['gradient'])}",
        )
