"""Dates wherever a time goes in or comes out."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyident
from pyident import DataError, Dose, Input, Model, Problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DECAY = "dy/dt = -k * y\ny(0) = 10"
DAYS = pd.date_range("2020-03-11", periods=6)
DATA = {"date (d)": DAYS, "y": 10 * np.exp(-0.3 * np.arange(6))}
# The second run begins two days after the first.
RUNS = {"run": np.repeat(["a", "b"], 4), "date (d)": [*DAYS[:4], *DAYS[2:]], "y": 1.0}


def at_start(data=DATA, model=DECAY, **options):
    return pyident.evaluate(Problem(model, data, {"k": 0.3}, **options))


@pytest.mark.parametrize(
    "at",
    [
        "2020-03-13 12:00",
        ["13 Mar 2020 12:00"],
        dt.datetime(2020, 3, 13, 12),
        np.array(["2020-03-13T12"], "M8[h]"),
        pd.DatetimeIndex(["2020-03-13 13:00"], tz="Europe/Rome"),
        {"date": pd.Timestamp("2020-03-13 12:00")},
    ],
)
def test_a_prediction_takes_and_gives_dates(at):
    found = pyident.predict(at_start(), at)
    assert found["date"].tolist() == [pd.Timestamp("2020-03-13 12:00")]
    assert_allclose(found["value"], 10 * np.exp(-0.75), rtol=1e-7)


def test_numbers_stay_numbers_and_get_their_dates():
    for at in ([2.5], pd.to_timedelta([60], "h")):
        found = pyident.predict(at_start(), at)
        assert found[["date", "datetime"]].values.tolist() == [[2.5, DAYS[2] + pd.Timedelta("12h")]]


def test_each_run_counts_from_its_own_first_date():
    found = pyident.predict(at_start(RUNS, experiment="run"), DAYS[3:4])
    assert_allclose(found["value"], 10 * np.exp(-0.3 * np.array([3, 1])), rtol=1e-7)


def test_a_date_as_t0_is_the_start_of_every_run():
    found = pyident.predict(at_start(RUNS, experiment="run", t0=dt.date(2020, 3, 10)))
    assert found["date"].tolist() == [1, 2, 3, 4, 3, 4, 5, 6]
    assert found["datetime"].tolist() == RUNS["date (d)"]


def test_inputs_and_doses_may_be_dated():
    feed = Input({"when": ["2020-03-01", "2020-03-14"], "u": [0, 1]}, interpolation="hold")
    table = {"date": ["2020-03-13 12:00"], "state": ["y"], "amount": [5]}
    for doses in (table, Dose("y", 5, time=dt.datetime(2020, 3, 13, 12))):
        options = {"inputs": {"u": feed}, "doses": doses, "experiment": "run"}
        fit = at_start(RUNS, "dy/dt = k * u\ny(0) = 0", **options)
        assert_allclose(pyident.predict(fit)["value"], [0, 0, 0, 5, 0, 5, 5.3, 5.6], atol=1e-9)
    data = RUNS | {"y": [0, 0, 0, 5, 0, 5, 5.7, 6.4]}
    batch = pyident.fit_many(fit.problem.replace(data=data, experiment=None), "run")
    assert batch.estimates["k"]["b"] == pytest.approx(0.7)


def test_derived_quantities_take_and_give_dates():
    fit = at_start(model="y = t * exp(-k * t)", t0=-1)
    assert pyident.derive(fit, "y(2020-03-13)").value == pytest.approx(3 * np.exp(-0.9))
    assert pyident.derive(fit, "y", at="2020-03-13").value == pytest.approx(3 * np.exp(-0.9))
    peak = pyident.derive(fit, "peak_time(y)")
    assert peak.dates[0].round("s") == pd.Timestamp("2020-03-13 08:00")
    assert pyident.derive(fit, "peak_time(y) - 2020-03-13").value == pytest.approx(1 / 3)
    found = pyident.derive(at_start(), "area(y, 2020-03-12, 2020-03-14)").value
    assert found == pytest.approx(10 / 0.3 * (np.exp(-0.3) - np.exp(-0.9)))


def test_a_simulation_takes_dates():
    found = Model(DECAY).simulate(DAYS[:2], {"k": 0.01}, t0="2020-03-10", time_unit="h")
    assert found.index.tolist() == DAYS[:2].tolist()
    assert_allclose(found["y"], 10 * np.exp([-0.24, -0.48]))


def test_a_date_beside_data_without_dates_is_refused():
    fit = at_start({"t": [1, 2], "y": [7, 5]})
    for attempt in (
        lambda: pyident.predict(fit, DAYS),
        lambda: fit.problem.replace(t0=DAYS[0]),
        lambda: fit.problem.replace(doses=Dose("y", 1, time=DAYS[0])),
        lambda: fit.problem.replace(model=DECAY + " * u", inputs={"u": (DAYS, np.ones(6))}),
    ):
        with pytest.raises(DataError, match="is a date, but the times in the data are not"):
            attempt()
