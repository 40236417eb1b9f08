"""Counts, censored values and correlated noise, against SciPy's and R's fits."""

import numpy as np
import pandas as pd
import pytest
from cases import case_names, reference

import pyident
from pyident import Noise, Problem


def noise_of(case):
    if case["kind"] == "censored":
        return Noise(log=case["scale"] == "log")
    if case["kind"] == "ar1":
        return Noise(correlation="ar1", estimate=True)
    return Noise(distribution=case["kind"], trials=case.get("trials"))


@pytest.mark.parametrize("name", case_names("noise/expected.json", "cases"))
def test_a_published_fit(name):
    case = reference("noise/expected.json")["cases"][name]
    data, output = reference(f"noise/{case['data']}"), case["output"]
    options = {"noise": noise_of(case), "experiment": case["experiment"]}
    fit = pyident.fit(Problem(case["model"], data, case["start"], **options))
    assert fit.converged
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)

    added = {f"{key}_{output}": key for key in case.get("noise_se", {})}
    estimates = pd.Series(case["estimates"] | {own: case[key] for own, key in added.items()})
    errors = case["se_observed" if added else "se_expected"]
    errors = pd.Series(errors | {own: case["noise_se"][key] for own, key in added.items()})
    assert ((fit.estimates - estimates).abs() < 0.01 * errors).all()
    np.testing.assert_allclose(fit.stderr[errors.index], errors, rtol=2e-3)

    ends = pd.DataFrame(case["profile95"]).T
    found = pyident.profile(fit, list(ends.index)).intervals
    centre = estimates[ends.index].to_numpy()[:, None]
    np.testing.assert_allclose(found.to_numpy() - centre, ends.to_numpy() - centre, rtol=5e-3)
