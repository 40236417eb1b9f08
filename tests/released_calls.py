"""The calls whose half-finished checkpoints are kept in fixtures/version_1/checkpoints.

Between them they have every kind of long call, and every part of a problem that a checkpoint's
identity covers. Their data comes from files, so that it has the same bits on every machine.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import pyident
from pyident import Noise, Parameter

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def example(name, **changes):
    return pyident.read_problem(EXAMPLES / f"{name}.toml").replace(**changes)


def rates(**where):
    prior = {"Vm": Parameter(200, prior=(210, 20)), "K": Parameter(0.1, lower=0)}
    problem = pyident.Problem(
        "rate = Vm * conc / (K + conc)",
        pd.read_csv(EXAMPLES / "puromycin.csv")[:12],
        prior,
        noise=Noise(weights="inverse"),
        loss="huber",
    )
    sets = problem.data["rate"].to_numpy() + np.arange(8)[:, None] * (np.arange(12) % 3)
    return pyident.fit_many(problem, observations={"rate": sets}, **where)


def at(name, **values):
    return pyident.evaluate(example(name), values)


def bottles(**where):
    inputs = dict.fromkeys(["D0", "P0", "alpha_D0"], Noise(relative=0.05))
    problem = example("silicon", noise=Noise(relative=0.05, known=True), input_noise=inputs)
    fit = pyident.evaluate(problem, {"R": 0.021, "U": 0.049})
    return pyident.monte_carlo(fit, 8, seed=7, **where)


def dosed():
    """Doses, switches, inputs and a steady start, in two runs. The data is simulated."""
    model = """
        dC/dt = where(t < 0, 1, feed) + where(light > 1, light, 0) - k * min(C, cap)
        C(0) = steady(1)
    """
    data = {"t": [1, 3, 5, 7] * 2, "run": [*"aaaabbbb"], "D": [3] * 4 + [5] * 4}
    data["C"] = [3.82, 4.35, 4.26, 3.33, 5.51, 5.81, 6.52, 4.34]
    inputs = {
        "light": ([0, 3, 8], [0, 2, 1]),
        "feed": pyident.Input(([0, 4], [1, 0]), interpolation="hold"),
    }
    doses = [pyident.Dose("C", "D"), pyident.Dose("C", 2, time=2, duration=2, experiment="b")]
    start = {"k": 0.5, "cap": 5}
    return pyident.Problem(model, data, start, experiment="run", inputs=inputs, doses=doses)


CALLS = {
    "doses": lambda **where: pyident.monte_carlo(pyident.fit(dosed()), 4, **where),
    "groups": lambda **where: pyident.fit_many(
        example("theophylline", experiment=None), "Subject", assess=True, **where
    ),
    "arrays": rates,
    "starts": lambda **where: pyident.fit(example("chemostat"), starts=4, seed=2, **where),
    "inputs": lambda **where: pyident.fit(example("river"), "lm", 2, max_evaluations=90, **where),
    "input_noise": bottles,
    "bootstrap": lambda **where: pyident.monte_carlo(
        at("richards", r=0.35, K=12, n=-0.3, G0=0.1), 8, "bootstrap", **where
    ),
    "profile": lambda **where: pyident.profile(at("bod", A=19.14258, k=0.5310908), **where),
}
