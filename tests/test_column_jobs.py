"""A column has one job, whatever the letter case of other names; and times mean what they say."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyident
from pyident import DataError, DataFile, Dose, Input, Model, ModelError, Noise, Problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T = np.arange(1.0, 7)
Y = 10 * np.exp(-0.3 * T)
ONES = np.ones(6)


def decay(state):
    return f"d{state}/dt = -k * {state}\n{state}(0) = 1000\ny = {state} / 100"


def as_long(columns):
    frame = pd.DataFrame(columns)
    return frame.melt([name for name in frame if name != "y"])


@pytest.fixture(params=["dict", "frame", "long", "file"])
def table(request, tmp_path):
    def as_file(columns):
        pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    return {"dict": dict, "frame": pd.DataFrame, "long": as_long, "file": as_file}[request.param]


@pytest.mark.parametrize(
    ("model", "columns", "options"),
    [
        (decay("T"), {"t": T}, {}),
        (decay("Time"), {"time": T}, {}),
        (decay("time"), {"time": T}, {}),
        (decay("H"), {"h": T}, {"time": "h"}),
        (decay("N"), {"t": T, "n": ONES}, {"noise": Noise(weights="n")}),
        (decay("S"), {"t": T, "s": ONES}, {"noise": Noise(sd="s")}),
        (decay("S"), {"t": T, "s": ONES}, {"noise": Noise(sd="0.1 * s")}),
        (decay("S"), {"t": T, "S (sd)": ONES}, {}),
        (decay("S"), {"t": T, "S(0)": ONES}, {}),
        (decay("R"), {"t": T, "r": ONES}, {"experiment": "r"}),
        (decay("D"), {"t": T, "d": 0 * ONES}, {"doses": [Dose("D", "d")]}),
        (decay("X") + " * x", {"t": T, "x": ONES}, {}),
        (decay("X"), {"T": 37 * ONES, "time": T}, {}),
        (decay("X"), {"T": 37 * ONES, "Time": T}, {}),
        (decay("X"), {"t (°C)": 37 * ONES, "time": T}, {}),
        (decay("X"), {"t": ONES, "time": T}, {"experiment": "t"}),
        (decay("X"), {"t": ONES, "time": T}, {"time": "time"}),
    ],
)
def test_no_name_takes_a_column_with_another_job(table, model, columns, options):
    fit = pyident.fit(Problem(model, table(columns | {"y": Y}), {"k": 0.2}, **options))
    assert fit.problem.outputs == ("y",)
    assert_allclose(fit.estimates["k"], 0.3, rtol=1e-6)


def test_a_state_does_not_take_the_column_of_an_input():
    data = {"t": [0, *T], "y": [10, *Y], "q": 1}
    problem = Problem(decay("Q") + " * u", data, {"k": 0.2}, inputs={"u": Input(column="q")})
    assert problem.outputs == ("y",)


@pytest.mark.parametrize(
    ("model", "columns", "options", "message"),
    [
        (decay("X") + " * T", {}, {}, "'T' is not a parameter"),
        (decay("X") + " * N", {"n": ONES}, {"noise": Noise(weights="n")}, "'N' is not a parameter"),
        (decay("X"), {}, {"noise": Noise(weights="Y")}, "weights 'Y' are not a column"),
        (decay("X"), {}, {"noise": Noise(sd="T")}, "'T' is not a parameter"),
        (decay("X"), {}, {"experiment": "T"}, "read as the time"),
        (decay("X"), {}, {"experiment": "Y"}, "the observations of y"),
        (decay("X"), {}, {"time": "Y"}, "time='Y' is not a column"),
        (decay("X"), {}, {"doses": [Dose("X", "T")]}, "'T' is not a column"),
        (decay("X") + " * T", {}, {"inputs": {"T": Input()}}, "'T' is not a column"),
        (
            decay("X") + " * T",
            {},
            {"inputs": {"T": {"t": [0, 9], "u": [1, 1]}}},
            "'T' is not a col",
        ),
        (decay("Ab") + "\nAB = 1", {"ab": ONES}, {}, "could be 'Ab' or 'AB'"),
    ],
)
def test_a_name_without_a_column_of_its_own_is_refused(model, columns, options, message):
    with pytest.raises(pyident.PyidentError, match=message):
        Problem(model, {"t": T, "y": Y} | columns, {"k": 0.2}, **options)


def test_letter_case_is_still_ignored_where_nothing_else_has_a_claim():
    data = {"TIME": T, "Y": Y, "RUN": 1, "W": ONES, "Gain": 1}
    problem = Problem(
        decay("X") + " * gain", data, {"k": 0.2}, experiment="run", noise=Noise(weights="w")
    )
    fit = pyident.fit(problem)
    assert_allclose(pyident.predict(fit, {"time": 2, "GAIN": 3})["value"], 3 * Y[1], rtol=1e-6)


def test_an_output_alone_in_another_case_gets_a_note():
    fit = pyident.evaluate(Problem(decay("N"), {"t": T, "y": Y, "n": ONES}, {"k": 0.3}))
    assert any("'n' is read as N" in note for note in fit.notes)


def test_groups():
    problem = Problem(decay("G"), {"t": T, "y": Y, "g": [1, 2] * 3}, {"k": 0.2})
    for by, job in (
        ("g", "the observations of G"),
        ("G", "the observations of G"),
        ("T", "the time"),
    ):
        with pytest.raises(DataError, match=job):
            pyident.fit_many(problem, by)
    problem = Problem("y = a * Dose", {"Dose": T, "y": 2 * T}, {"a": 1})
    with pytest.warns(UserWarning, match="another job"):
        assert_allclose(pyident.fit_many(problem, "dose").estimates["a"], 2)


def test_the_time_may_be_read_under_its_own_name():
    data = {"Time": T, "y": Y * T}
    fit = pyident.evaluate(Problem(decay("X") + " * time", data, {"k": 0.3}))
    assert_allclose(pyident.predict(fit, {"Time": T})["value"], Y * T, rtol=1e-6)


def test_other_rows():
    fit = pyident.evaluate(Problem(decay("X") + " * T", {"t": T, "y": Y, "T": 1}, {"k": 0.3}))
    assert_allclose(pyident.predict(fit, {"t": T})["value"], Y, rtol=1e-6)
    with pytest.raises(DataError, match="no time column"):
        pyident.predict(fit, {"T": T})
    with pytest.raises(ModelError, match="'T' has no value"):
        fit.problem.model.simulate(T, {"k": 0.3})
    fit = pyident.evaluate(Problem("y = a * T", {"t": T, "y": 2 * T}, {"a": 2}))
    assert_allclose(pyident.predict(fit, [10])["value"], 20)


def test_a_misspelt_column_of_other_rows_is_announced():
    fit = pyident.evaluate(Problem("y = a * x * heat", {"x": T, "y": T, "heat": 1}, {"a": 1}))
    with pytest.warns(UserWarning, match="Did you mean 'heat'"):
        pyident.predict(fit, {"x": T, "haet": 2})


def test_a_rename_takes_its_own_header_alone(tmp_path):
    pd.DataFrame({"t": T, "T": Y}).to_csv(tmp_path / "a.csv", index=False)
    problem = Problem(decay("X"), DataFile(tmp_path / "a.csv", columns={"T": "y"}), {"k": 0.3})
    assert pyident.evaluate(problem).wrss < 1e-10


def test_long_tables():
    values = {"t": T, "T": 100 * Y}
    problem = Problem(decay("T"), pd.DataFrame(values).melt("t"), {"k": 0.3})
    assert pyident.evaluate(problem).wrss < 1e-6
    with pytest.warns(UserWarning, match="'p' is not read as 'P'"):
        long = pd.DataFrame({"t": T, "P": 100 * Y, "p": ONES}).melt("t")
        assert pyident.evaluate(Problem(decay("P"), long, {"k": 0.3})).wrss < 1e-6


def test_other_tables_count_time_in_the_same_unit():
    problem = Problem(decay("X"), {"t (h)": T, "y": Y}, {"k": 0.3})
    for attempt in (
        lambda: problem.replace(doses={"time (min)": [30], "state": ["X"], "amount": [1]}),
        lambda: problem.replace(
            model=decay("X") + " * u", inputs={"u": {"t (min)": [0, 600], "u": [1, 2]}}
        ),
        lambda: pyident.predict(pyident.evaluate(problem), {"t (min)": [30]}),
    ):
        with pytest.raises(DataError, match="is in min, but the time of the observations is in h"):
            attempt()


DATED = {"time (d)": pd.date_range("2020-03-11", periods=6), "y": Y}


@pytest.mark.parametrize(
    "date",
    [
        *("2020-3-21", "2020/3/21", "21/03/2020", "3/21/2020", "21-3-2020"),
        *("21.03.2020", "21-Mar-2020", "3/21/20", "2020-03", "20200321", "2020 - 12 - 21"),
        *("14:30", "'2020-03-21'"),
    ],
)
def test_a_date_in_another_form_is_refused(date):
    with pytest.raises(ModelError, match="For a date or a clock time"):
        Problem(f"y = where(t < {date}, a, 0)", DATED, {"a": 1})


@pytest.mark.parametrize(
    ("text", "value"),
    [("1/24/60", 1 / 1440), ("3*2000/10/2", 300), ("2020-3", 2017), ("1e-05-1-10", -10.99999)],
)
def test_arithmetic_is_no_date(text, value):
    assert_allclose(Model(f"y = {text}").simulate([0])["y"], value)


@pytest.mark.parametrize(
    "times",
    [
        np.array(["2020-03-21"], "M8[ns]"),
        np.array([3], "m8[ns]"),
        pd.date_range("2020-03-21", periods=1, tz="UTC"),
        [pd.Timedelta(hours=3)],
    ],
)
def test_dates_and_durations_never_pass_for_numbers(times):
    problem = Problem(decay("X"), {"time": T, "y": Y}, {"k": 0.3})
    fit = pyident.evaluate(problem)
    for attempt in (
        lambda: problem.model.simulate(times, {"k": 0.3}),
        lambda: pyident.predict(fit, times),
        lambda: pyident.predict(fit, {"time": times}),
        lambda: problem.replace(t0=times[0]),
        lambda: problem.replace(constants={"c": times[0]}),
        lambda: problem.replace(doses=[Dose("X", 1, time=times[0])]),
        lambda: Problem("y = a * x", {"x": times, "y": 1}, {"a": 1}),
    ):
        with pytest.raises(pyident.PyidentError, match=r"date|duration|not a number"):
            attempt()


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_data_far_from_t0_get_a_warning(unit):
    years = np.arange(1790.0, 1851, 10) * unit
    with pytest.warns(UserWarning, match="set t0"):
        problem = Problem(decay("X"), {"t": years, "y": 1}, {"k": 1e-3 / unit})
    assert any("t0" in note for note in pyident.evaluate(problem).notes)
    problem.replace(t0=years[0])
    problem.replace(doses=[Dose("X", 1, time=years[0] / 10)])
    problem.replace(data={"t": [0, *years], "y": [None, *years]})
    for times in ([0.5, 1, 2, 24], [24, 48], [48, 60, 72], [24, 24], np.arange(10, 21)):
        problem.replace(data={"t": np.multiply(times, unit), "y": 1})


def test_a_saved_fit_to_misread_columns_says_so(tmp_path):
    fit = pyident.evaluate(Problem(decay("T"), {"t": T, "y": Y}, {"k": 0.3}))
    pyident.save(replace(fit, _solution=replace(fit._solution, observations=12)), tmp_path / "a")
    with pytest.warns(UserWarning, match="12 observations, but its data has 6"):
        assert pyident.load(tmp_path / "a").estimates["k"] == 0.3


def test_a_prediction_is_no_matrix_of_sensitivities():
    fit = pyident.fit(Problem(decay("X"), {"t": T, "y": Y}, {"k": 0.2}))
    with pytest.raises(DataError, match="is a prediction"):
        pyident.identifiability(pyident.predict(fit))


def test_one_run_far_from_t0_is_named():
    data = {"t": [*T, *(T + 100)], "y": [*Y, *Y], "well": ["A"] * 6 + ["B"] * 6}
    problem = Problem(decay("X"), data, {"k": 0.01})
    with pytest.warns(UserWarning, match="data of 'B' run from 101 to 106"):
        pyident.fit_many(problem, "well")
    with pytest.warns(UserWarning, match="data of 'B' run from 101 to 106"):
        problem.replace(experiment="well")
