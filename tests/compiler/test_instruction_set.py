"""The vector code, and PYIDENT_INSTRUCTION_SET, which is read at the import."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from pyident import Model, Problem, Solver, _core
from pyident.problem import objective_of

ORDER = ["baseline", "avx2", "avx512"]
PROGRAM = """
import json, pyident
from pyident.compiler import jit
model = pyident.Model("dx/dt = -k * exp(x)\\nx(0) = 0")
found = model.simulate([3], {"k": 2})["x"].iloc[0]
features = [name for name, allowed in jit._target()[1].items() if allowed]
print(json.dumps([pyident._core.INSTRUCTION_SET, features, found]))
"""


def run_capped(cap):
    environment = os.environ | {"PYIDENT_INSTRUCTION_SET": cap}
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(("cap", "features"), [("baseline", []), ("avx2", ["avx", "avx2", "fma"])])
def test_the_cap_holds_in_the_core_and_in_the_generated_code(cap, features):
    if _core.INSTRUCTION_SET not in ORDER[ORDER.index(cap) :]:
        pytest.skip(f"This process does not run with {cap} or more.")
    assert json.loads(run_capped(cap).stdout) == [cap, features, pytest.approx(-np.log(7))]


def test_an_unknown_cap_is_an_error():
    assert "is 'sse'. Unset it, or choose one of: avx512, avx2" in run_capped("sse").stderr


@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_the_functions_of_the_rates_in_vectors(method):
    rate = "exp(-t) + log(1 + t) + (1 + t)^p + sin(t) + 2 * cos(t) + tanh(t)"
    t = np.linspace(0, 5, 11)
    found = Model(f"dx/dt = {rate}\nx(0) = 0").simulate(t, {"p": 0.3}, solver=Solver(method))
    exact = 2 - np.exp(-t) + (1 + t) * np.log1p(t) - t + ((1 + t) ** 1.3 - 1) / 1.3
    exact += 2 * np.sin(t) - np.cos(t) + np.log(np.cosh(t))
    np.testing.assert_allclose(found["x"], exact, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("sensitivities", [False, True])
def test_a_point_alone_has_the_bits_that_it_has_in_a_lane(sensitivities):
    model = """
        flow = where(t < 2, a * exp(-x / 3), b * x^1.3 / (1 + y * y))
        dx/dt = a * sin(y) - flow - b * x * tanh(y)
        dy/dt = flow - c * y + log(1 + x * x)
        x(0) = 5
        y(0) = c
    """
    table = {"t": np.linspace(0, 3, 20), "y": 1.0}
    objective = objective_of(Problem(model, table, {"a": 0.5, "b": 0.2, "c": 1.5}))
    points = objective.setup.start * np.random.default_rng(0).lognormal(0, 0.2, (8, 3))
    options = {"sensitivities": sensitivities, "values": True}
    together = objective.evaluate(points, **options).values
    assert np.isfinite(together).all()
    for point, expected in zip(points, together, strict=True):
        np.testing.assert_array_equal(objective.evaluate(point, **options).values[0], expected)
