"""The typical sizes, against dimensional analysis by hand."""

import math

import numpy as np
import pytest

from pyident import Dose, Input, Model, Parameter, Problem
from pyident.problem import objective_of

T, Y = 2e-7, 3e11
DATA = {"t": np.linspace(0, T, 5), "y": np.linspace(Y, Y / 2, 5)}


def sizes(model, parameters, **options):
    return objective_of(Problem(model, DATA, parameters, **options)).sized_model.space.typical


@pytest.mark.parametrize("start", [0, 1e-40])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("y = a * exp(-k * t) + b", {"a": Y, "k": 1 / T, "b": Y}),
        ("y = a * sin(w * (t - c))", {"a": Y, "w": 1 / T, "c": T}),
        ("y = a * t^2 / (K^2 + t^2)", {"a": Y, "K": T}),
        ("y = a * sqrt(t) / (1 + k * t)", {"a": Y / T**0.5, "k": 1 / T}),
        ("y = max(a, b * t)", {"a": Y, "b": Y / T}),
        ("dX/dt = r - k * X^2 \n X(0) = a \n y = X", {"r": Y / T, "k": 1 / (Y * T), "a": Y}),
        ("dX/dt = -k * X \n dy/dt = X \n X(0) = a \n y(0) = 0", {"k": 1 / T, "a": Y / T}),
    ],
)
def test_sizes_follow_from_the_model_and_the_data(model, expected, start):
    found = sizes(model, dict.fromkeys(expected, start))
    assert found == pytest.approx(list(expected.values()), rel=1e-9, abs=0)


def test_doses_and_inputs_have_sizes():
    model = "dX/dt = r * u - k * X \n X(0) = 0 \n y = s * X"
    inputs = {"u": Input(([0, T], [7e3, 7e3]), interpolation="hold")}
    found = sizes(model, {"r": 0, "k": 0, "s": 0}, doses=[Dose("X", 5e-9)], inputs=inputs)
    assert found == pytest.approx([5e-9 / T / 7e3, 1 / T, Y / 5e-9], rel=1e-9, abs=0)


def test_a_size_is_no_less_than_the_start_and_no_more_than_the_bounds():
    found = sizes("y = a + b * t", {"a": -10 * Y, "b": Parameter(0, lower=-2, upper=5)})
    assert found == pytest.approx([10 * Y, 5])


def test_a_black_box_is_probed_even_where_it_overflows_or_has_no_effect_yet():
    def growth(t, a, k, unused):
        return np.array([a * math.exp(k * each) for each in t])

    model = Model.from_black_box(growth, outputs="y")
    found = sizes(model, {"a": 0, "k": 0, "unused": Parameter(0, spread=4)})
    # The rate is probed once the amplitude has moved to a tenth of its size.
    assert found == pytest.approx([Y, 10 / T, 4], rel=1e-2)
