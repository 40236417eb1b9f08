"""One of every problem and result that can be saved, and a strict comparison of two."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache

import numpy as np
import pandas as pd
from cases import EXAMPLES, MICHAELIS_MENTEN, rate_problem, rate_sets

import pyident
from pyident import Dose, Input, Model, Noise, Parameter, Problem, Solver
from pyident.data import Table
from pyident.problem import arguments_of

DAYS = pd.date_range("2024-03-30", periods=3)
LABELS = [
    DAYS.tz_localize("Europe/Rome"),
    DAYS.to_period("D"),
    DAYS.date,
    pd.interval_range(0, 3),
    pd.Index([DAYS[0], DAYS[1], DAYS[2]], dtype=object).insert(0, "start")[:3],
]


@cache
def puromycin():
    data = pd.read_csv(EXAMPLES / "puromycin.csv").query("treated == 1")
    return pyident.fit(Problem(MICHAELIS_MENTEN, data, {"Vm": 200, "K": Parameter(0.1, lower=0)}))


def many_options():
    """Simulated data, with a value other than the default for nearly every option."""
    hours = np.tile([1.0, 2, 4, 8], 2)
    return Problem(
        "dC/dt = gain * feed - μ * C\nC(0) = C0",
        {
            "hours": hours,
            "tank": ["α"] * 4 + ["=B1"] * 4,
            "C": [2.1, 3.2, np.nan, 4.4, 2.9, 3.9, 3.6, 4.1],
            "note": ["", "cloudy", 7, None, "", "", "", ""],
        },
        {
            "μ": Parameter(0.3, lower=1e-3, upper=np.inf, scale="log", prior=(-1, 2), spread=0.1),
            "C0": Parameter(1, per_experiment=True),
            "gain": Parameter(1, fixed=True),
        },
        constants={"unused": 2},
        noise={"C": Noise(sd=0.1, relative=0.05, known=True)},
        time="hours",
        t0=0.5,
        experiment="tank",
        inputs={"feed": Input({"t": [0, 3], "q": [1.0, 1.2]}, column="q", interpolation="hold")},
        doses=[Dose("C", 0.5, time=1.5, duration=0.25, experiment="α")],
        loss="huber",
        loss_cutoff=2,
        solver=Solver("cvodes", rtol=1e-7, atol=1e-11, max_steps=5_000),
    )


def labelled_batch():
    sets = pd.DataFrame(rate_sets(4), index=pd.Index(["A1", "A2", "B1", "é"], name="well"))
    sets.iloc[2] = np.nan
    return pyident.fit_many(rate_problem(), observations={"rate": sets}, assess=True)


def comparison():
    hill = puromycin().problem.replace(
        model="rate = Vm * conc^n / (K + conc^n)", parameters={"Vm": 200, "K": 0.1, "n": 1}
    )
    return pyident.compare(plain=puromycin(), hill=pyident.fit(hill))


def rate(conc, Vm, K):
    return Vm * conc / (K + conc)


def black_box(output="rate"):
    return Model.from_black_box(rate, outputs=output)


def load_example(path, name):
    return pyident.load(path, model=black_box() if name == "fit_of_black_box" else None)


def identifiability():
    return pyident.identifiability(puromycin())


MAKERS = {
    "model": lambda: Model(MICHAELIS_MENTEN),
    "problem": many_options,
    "problem_from_files": lambda: pyident.read_problem(EXAMPLES / "silicon.toml"),
    "table": lambda: pd.DataFrame({"wrss": np.arange(3.0)}, pd.MultiIndex.from_arrays(LABELS)),
    "fit": puromycin,
    "fit_of_ode": lambda: pyident.fit(many_options()),
    "fit_from_many_starts": lambda: pyident.fit(puromycin().problem, starts=5),
    "fit_of_black_box": lambda: pyident.fit(puromycin().problem.replace(model=black_box())),
    "batch": labelled_batch,
    "calibration": lambda: pyident.invert(puromycin(), 150),
    "comparison": comparison,
    "curvature": lambda: pyident.curvature(puromycin()),
    "derived": lambda: pyident.derive(puromycin(), "Vm / K", method="profile"),
    "monte_carlo": lambda: pyident.monte_carlo(puromycin(), 50),
    "prediction": lambda: pyident.predict(puromycin()),
    "profile": lambda: pyident.profile(puromycin()),
    "region": lambda: pyident.region(puromycin(), ("Vm", "K"), points=16),
    "reliability": lambda: pyident.reliability(puromycin()),
    "residuals": lambda: pyident.residuals(puromycin()),
    "surface": lambda: pyident.surface(puromycin(), ("Vm", "K"), points=5),
    "identifiability": identifiability,
    "identifiability_of_matrix": lambda: pyident.identifiability(identifiability().sensitivities),
    "subset": lambda: identifiability().subset(),
    "subsets": lambda: identifiability().best(),
    "bias": lambda: identifiability().bias(["Vm"]),
    "sweep": lambda: identifiability().sweep("K", points=5),
    "selection": lambda: pyident.select(puromycin().problem),
    "design": lambda: pyident.design(puromycin(), {"conc": [0.01, 0.05, 0.5, 2]}, 2),
    "hessian": lambda: pyident.hessian(lambda x: x[0] ** 2 * np.exp(x[1]), [1.0, 2.0]),
    "callables": lambda: pyident.callables(puromycin().problem),
}


@cache
def example(name):
    return MAKERS[name]()


def assert_same(a, b):
    """Equal in type and to the last bit, all the way down."""
    if isinstance(a, np.generic):
        a, b = a.item(), np.array(b).item()
    assert type(a) is type(b)
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True, check_freq=False)
    elif isinstance(a, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True, check_freq=False)
    elif isinstance(a, np.ndarray | float):
        np.testing.assert_array_equal(a, b, strict=True)
    elif isinstance(a, Problem):
        assert_same(arguments_of(a), arguments_of(b))
    elif isinstance(a, Table):
        assert_same((a.source, a.parts), (b.source, b.parts))
    elif is_dataclass(a):
        assert_same(*([getattr(each, f.name) for f in fields(each)] for each in (a, b)))
    elif isinstance(a, Mapping):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert a == b
