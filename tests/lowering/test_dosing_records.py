"""Doses and observations in NONMEM's convention."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import reference
from numpy.testing import assert_allclose

import pyident
from pyident import DataError, Problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ONE = "dA/dt = -k * A\nA(0) = 0\nDV = A"
TWO = "dA/dt = -k * A\ndB/dt = -2 * k * B\nA(0) = 0\nB(0) = 0\n"
K = 0.1


def problem(text, model=ONE, **options):
    data = pd.read_csv(io.StringIO(text.replace(" ", "\n")), dtype=str, keep_default_na=False)
    return Problem(model, data, {"k": K}, doses="AMT", **options)


def fitted(text, model=ONE):
    return pyident.residuals(pyident.evaluate(problem(text, model))).table["fitted"].to_numpy()


@pytest.mark.parametrize("name", ["phenobarbital.dta", "phenobarbital_addl.csv"])
def test_phenobarbital(name, tmp_path):
    model = "dA/dt = -cl / v * A\nA(0) = 0\nDV = A / (v * WGT)"
    fit = pyident.fit(
        Problem(model, reference(f"instruments/{name}"), {"cl": 0.005, "v": 1}, doses="AMT")
    )
    assert fit.observations == 155
    assert_allclose(fit.estimates, [0.0049406015, 0.99933190], rtol=1e-6)
    assert_allclose(fit.stderr, [0.00028219767, 0.028006968], rtol=1e-6)
    assert_allclose([fit.wrss, fit.loglik], [4403.694307, -479.3104550], rtol=1e-8)
    at = {"ID": [1, 1, 59], "TIME": [2, 112.5, 146.8]}
    pyident.save(fit, tmp_path / "fit")
    found = pyident.predict(pyident.load(tmp_path / "fit"), at)["value"]
    assert_allclose(found, [17.693266, 27.870285, 33.882930], rtol=1e-6)


def test_warfarin_has_two_outputs_and_nimotuzumab_infusions():
    model = "dA/dt = -k * A\nA(0) = 0\ncp = A / wt\npca = 100 - A"
    fit = pyident.evaluate(
        Problem(model, reference("instruments/warfarin.csv"), {"k": K}, doses="amt")
    )
    assert fit.problem.data[["cp", "pca"]].count().tolist() == [251, 232]
    fit = pyident.evaluate(
        Problem(ONE, reference("instruments/nimotuzumab.csv"), {"k": 1e-12}, doses="AMT")
    )
    assert fit.observations == 321
    assert pyident.predict(fit, [1e4])["value"].sum() == pytest.approx(22500)


def test_rows_that_are_no_observations_are_left_out():
    text = "id,time,amt,dv,evid,mdv 1,0,8,0,1,1 1,1,0,5,0,0 1,2,0,0,0,1 1,3,0,0,2,0 1,4,.,4,0,0"
    assert_allclose(fitted(text), 8 * np.exp(-K * np.array([1, 4])))


def test_at_one_time_records_act_in_their_order_and_additional_doses_last():
    text = "TIME,AMT,DV,II,ADDL 0,.,1,.,. 0,8,.,0.1,3 0,.,1,.,. 0.3,.,1,.,. 1,.,1,.,. 1,5,.,.,."
    trough = 8 * np.exp(-K * np.array([0.3, 0.2, 0.1])).sum()
    assert_allclose(fitted(text), [0, 8, trough, (trough + 8) * np.exp(-0.7 * K)], atol=1e-7)


@pytest.mark.parametrize(
    ("column", "cell", "line"), [("RATE", 4, ""), ("DUR", 2, ""), ("RATE", -2, "duration(A) = 2")]
)
def test_infusions(column, cell, line):
    text = f"TIME,AMT,DV,{column} 0,8,.,{cell} 1,.,1,0 3,.,1,0"
    rise = 4 / K * (1 - np.exp(-K * np.array([1, 2])))
    assert_allclose(fitted(text, f"{ONE}\n{line}"), rise * [1, np.exp(-K)], rtol=1e-7)


def test_compartments_take_doses_and_tell_outputs_apart():
    text = "TIME,AMT,DV,CMT 0,8,.,2 0,3,.,A 1,.,1,1 2,.,1,2"
    expected = [3 * np.exp(-K), 8 * np.exp(-4 * K)]
    assert_allclose(fitted(text, TWO + "DV1 = A\nDV2 = B"), expected, rtol=1e-7)
    with pytest.raises(DataError, match="observes DV1 and DV2"):
        problem(text, TWO + "DV = A")


@pytest.mark.parametrize(
    ("ids", "outputs"),
    [(("1", "2"), "DV1 = A\nDV2 = 3 * A"), (("cp", "pca"), "cp = A\npca = 3 * A")],
)
def test_dvid_tells_outputs_apart_in_any_order_of_time(ids, outputs):
    text = "TIME,AMT,DV,dvid 0,8,.,{0} 2,.,1,{0} 1,.,1,{1}".format(*ids)
    found = fitted(text, f"dA/dt = -k * A\nA(0) = 0\n{outputs}")
    assert_allclose(np.sort(found), [8 * np.exp(-2 * K), 24 * np.exp(-K)], rtol=1e-7)


def test_lag_and_bioavailability_act_on_every_dose():
    model = f"{ONE}\nlag(A) = 0.5\nbioavailability(A) = 0.25"
    found = fitted("TIME,AMT,DV,II,ADDL 0,8,.,2,1 0.4,.,1,.,. 3,.,1,.,.", model)
    assert_allclose(found, [0, 2 * np.exp(-K * np.array([2.5, 0.5])).sum()], rtol=1e-7)


def test_each_individual_can_have_its_own_fit():
    rows = [
        f"{i},0,{i},. {i},1,.,{i * np.exp(-i / 10)} {i},2,.,{i * np.exp(-i / 5)}" for i in (1, 2)
    ]
    batch = pyident.fit_many(problem("ID,TIME,AMT,DV " + " ".join(rows)))
    assert_allclose(batch.estimates["k"], [0.1, 0.2], rtol=1e-6)
    assert_allclose(pyident.predict(batch[2], [0])["value"], 2)


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("SS", "1,0", "steady-state"),
        ("ss", "2,.", "steady-state"),
        ("EVID", "1,3", "reset"),
        ("EVID", "0,0", "no dose, by its EVID"),
        ("CMT", "2,1", "none of the model's states"),
        ("CMT", "-1,1", "none of the model's states"),
        ("RATE", "-1,0", "must be -2"),
        ("RATE", "-2,0", "asks the model"),
        ("ADDL", "3,0", "interval above 0"),
        ("MDV", "1,2", "0 or 1"),
        ("CENS", "0,1", "<0.1"),
    ],
)
def test_what_is_not_supported_is_refused(column, cells, message):
    with pytest.raises(DataError, match=message):
        problem("TIME,AMT,DV,{} 0,8,.,{} 1,.,5,{}".format(column, *cells.split(",")))


def test_records_are_never_passed_over_in_silence():
    with pytest.raises(DataError, match="goes back"):
        problem("ID,TIME,AMT,DV 1,0,8,. 1,2,.,5 1,0,8,.")
    with pytest.warns(UserWarning, match='doses = "AMT"'):
        Problem(ONE, {"TIME": [0, 1], "AMT": [8, 0], "DV": [0, 5]}, {"k": K})


def test_a_model_that_is_zero_agrees_with_a_value_below_its_limit():
    text, model = "TIME,AMT,DV 0,8,. {}2,.,7 3,.,6 4,.,5", f"{ONE}\nlag(A) = 1"
    noise = {"log": True, "sd": 0.1, "known": True}
    first, second = (problem(text.format(row), model, noise=noise) for row in ("0.5,.,<0.1 ", ""))
    assert pyident.fit(first).loglik == pytest.approx(pyident.fit(second).loglik)
