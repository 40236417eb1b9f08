"""Importance, collinearity and the subset searches, on bare matrices."""

import math
import pickle
import signal
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import reference

from pyident import DataError, PyidentError, identifiability


def frame(matrix):
    return pd.DataFrame(matrix, columns=[f"p{j}" for j in range(np.shape(matrix)[1])])


def entangled(seed, p, rows=30, decades=2.0):
    random = np.random.default_rng(seed)
    mixing = random.standard_normal((p, p)) * np.logspace(0, -decades, p)[:, None]
    return frame(random.standard_normal((rows, p)) @ mixing * 10 ** random.uniform(-3, 3, p))


def every_gamma(matrix):
    unit = (matrix / np.linalg.norm(matrix, axis=0)).to_numpy()
    return {
        tuple(f"p{j}" for j in subset): 1 / np.linalg.svdvals(unit[:, subset])[-1]
        for size in range(1, matrix.shape[1] + 1)
        for subset in combinations(range(matrix.shape[1]), size)
    }


def test_all_subsets_and_the_importance_match_the_reference():
    result = identifiability(pd.read_csv(reference("collinearity/sensitivity.csv")))
    expected = pd.read_csv(reference("collinearity/subsets.csv"))
    found = result.subsets()
    assert len(found) == 247
    assert list(found["parameters"].map("+".join)) == list(expected["parameters"])
    assert list(found["size"]) == list(expected["size"])
    np.testing.assert_allclose(found["gamma"], expected["gamma"], rtol=1e-8)
    one_by_one = found["parameters"].map(result.collinearity)
    np.testing.assert_allclose(one_by_one, expected["gamma"], rtol=1e-8)
    importance = pd.DataFrame(reference("collinearity/expected.json")["importance"]).T
    importance = importance.sort_values("msqr", ascending=False)
    pd.testing.assert_frame_equal(
        result.importance, importance[result.importance.columns], rtol=1e-8, atol=0
    )


@pytest.mark.parametrize("angle", [1.0, 1e-3, 1e-7, 1e-11])
def test_a_large_gamma_keeps_its_digits(angle):
    result = identifiability(
        frame([[1, 3 * math.cos(angle), 0], [0, 3 * math.sin(angle), 0], [0, 0, 1]])
    )
    gamma = 1 / (math.sqrt(2) * math.sin(angle / 2))
    np.testing.assert_allclose(result.subsets()["gamma"], [gamma, 1, 1, gamma], rtol=1e-12)
    assert result.subset(["p0", "p1"]).condition == pytest.approx(1 / math.tan(angle / 2))


def test_repeated_singular_values_are_no_harder():
    for matrix in (np.eye(9), np.eye(9) + 1, np.kron(np.eye(4), [[1, 1], [0, 0.01]])):
        found, expected = identifiability(frame(matrix)).subsets(), every_gamma(frame(matrix))
        np.testing.assert_allclose(
            found["gamma"], found["parameters"].map(expected.get), rtol=1e-12
        )


@pytest.mark.parametrize("seed", range(8))
def test_the_searches_agree_with_trying_every_subset(seed):
    decades = [1, 2, 4, 10][seed % 4]
    matrix = entangled(seed, 10, decades=decades)
    gamma, result = every_gamma(matrix), identifiability(matrix)
    accuracy = max(1e-10, 1e-14 * max(gamma.values()))
    found = result.subsets()
    np.testing.assert_allclose(found["gamma"], found["parameters"].map(gamma.get), rtol=accuracy)
    for best in result.best():
        lowest = min(value for names, value in gamma.items() if len(names) == len(best))
        assert best.proven
        assert gamma[best.parameters] == pytest.approx(lowest, rel=accuracy)

    for threshold in np.quantile(list(gamma.values()), [0.1, 0.5, 0.9]) * 1.001:
        expected = {
            names
            for names, value in gamma.items()
            if value > threshold
            and all(gamma[less] < threshold for less in combinations(names, len(names) - 1))
        }
        minimal = result.unidentifiable(threshold=threshold)
        assert minimal.complete
        assert sorted(subset.parameters for subset in minimal) == sorted(expected)


@pytest.mark.slow
def test_dependencies_planted_among_a_hundred_parameters_are_found_with_their_combinations():
    matrix = np.random.default_rng(0).standard_normal((400, 100))
    matrix[:, 70] = 2 * matrix[:, 3] - 0.5 * matrix[:, 41]
    matrix[:, 99] = matrix[:, 10:30].sum(axis=1)
    result = identifiability(frame(matrix))
    triple, long = minimal = result.unidentifiable()
    assert minimal.complete
    change = triple.combination["change"]
    assert dict(change / change["p70"]) == pytest.approx({"p3": -2, "p41": 0.5, "p70": 1})
    assert list(long) == [*(f"p{j}" for j in range(10, 30)), "p99"]
    best = result.best(98)
    assert best.proven
    assert best.gamma < 20
    assert result.best(99).gamma == math.inf


def test_a_search_that_runs_out_of_budget_says_so():
    result = identifiability(entangled(0, 60, rows=100))
    best = result.best(25, budget=20_000)
    assert len(best) == 25
    assert not best.proven
    assert "Not proven best" in str(best)
    assert "20,000" in str(best)
    for options in ({"budget": 5000}, {"limit": 3, "threshold": 2}):
        minimal = result.unidentifiable(**options)
        assert not minimal.complete
        assert len(minimal) >= 3
        for subset in minimal:
            less = map(result.collinearity, combinations(subset, len(subset) - 1))
            assert max(less) < options.get("threshold", 20) < subset.gamma
        assert "not proven complete" in " ".join(str(minimal).split())
    with pytest.raises(PyidentError, match="max_size"):
        result.subsets()
    assert len(result.subsets(max_size=3)) == math.comb(60, 2) + math.comb(60, 3)


@pytest.mark.slow
def test_a_signal_ends_a_long_search():
    result = identifiability(entangled(0, 90, rows=100))
    assert result.best(89).proven
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            result.best(40, budget=10**15)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def test_a_column_without_effect_is_singular_in_any_subset():
    result = identifiability(entangled(1, 6, decades=0.3).assign(p2=0.0))
    found = result.subsets()
    assert list(np.isinf(found["gamma"])) == ["p2" in names for names in found["parameters"]]
    assert result.ranking[-1] == "p2"
    assert "p2" not in result.best(5)
    assert result.unidentifiable()[0].parameters == ("p2",)
    assert "No effect on the outputs" in str(result)
    assert "nan" not in str(result).lower()
    assert identifiability(frame(np.zeros((3, 2)))).best(1).condition == math.inf


def test_subsets_larger_than_the_number_of_rows_are_singular():
    result = identifiability(entangled(2, 7, rows=3))
    found = result.subsets()
    assert list(np.isinf(found["gamma"])) == list(found["size"] > 3)
    assert [math.isinf(best.gamma) for best in result.best()] == [False] * 2 + [True] * 4
    assert len(result.unidentifiable(threshold=math.inf)) == math.comb(7, 4)
    assert "fewer measurements than parameters" in str(result)


def test_the_size_of_a_column_does_not_change_gamma():
    matrix = entangled(3, 4)
    scaled = identifiability(matrix * [1e-200, 1, 1e200, 1])
    assert scaled.collinearity() == pytest.approx(identifiability(matrix).collinearity())
    assert np.isfinite(scaled.importance).all(axis=None)


def test_a_matrix_takes_labels_spreads_and_scales():
    matrix = pd.DataFrame({"t": [1, 2], "output": ["x", "y"], "T": [3.0, 4], "k": [1, 0]})
    result = identifiability(matrix, spread={"k": 10}, scale={"y": 2})
    assert result.sensitivities.to_dict("list") == {"T": [3, 2], "k": [10, 0]}
    assert result.sensitivities.index.names == ["t", "output"]
    assert identifiability(matrix, parameters=["t", "k"]).ranking == ["t", "k"]
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_the_bias_in_a_matrix_is_that_of_an_omitted_regressor():
    matrix = entangled(4, 5)
    bias = identifiability(matrix).bias(["p0", "p3"])
    expected = -np.linalg.lstsq(matrix[["p0", "p3"]], matrix[bias.shift.columns])[0]
    np.testing.assert_allclose(bias.shift, expected, rtol=1e-8)
    gamma = every_gamma(matrix)
    assert bias.sources.loc["p1", "gamma"] == pytest.approx(gamma["p0", "p1", "p3"])
    for first, second, together, _ in bias.pairs.itertuples(index=False):
        assert together == pytest.approx(gamma[tuple(sorted(["p0", "p3", first, second]))])
    assert len(bias.pairs) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.collinearity(["p0", "P1"]), "Did you mean 'p1'"),
        (lambda r: r.collinearity(["p0", "p0"]), "twice"),
        (lambda r: r.collinearity([]), "empty"),
        (lambda r: r.best(4), "only 3 parameters"),
        (lambda r: r.best(0), "whole number"),
        (lambda r: r.unidentifiable(threshold=1), "above 1"),
        (lambda r: r.bias(), "which parameters are estimated"),
        (lambda r: r.sweep("p0"), "fit"),
        (lambda r: identifiability(np.eye(2)), "DataFrame"),
    ],
)
def test_bad_requests_are_explained(call, message):
    with pytest.raises(PyidentError, match=message):
        call(identifiability(entangled(0, 3)))


@pytest.mark.parametrize("cell", [np.nan, np.inf, "oops"])
def test_a_bad_cell_is_named(cell):
    with pytest.raises(DataError, match="row 1 of 'b'"):
        identifiability(pd.DataFrame({"a": [1, 2, 3], "b": [1, cell, 2]}))
