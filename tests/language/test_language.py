"""Model text: what it means, what is refused, and how large it may be."""

import math
import os
import random
import re
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT
from numpy.testing import assert_allclose

import pyident
from pyident import Model, ModelError, Problem
from pyident.language import graph as g
from pyident.language.parser import parse_expression

DATA = {"x": [1.0, 2, 3], "y": [2.1, 3.9, 6.2]}
NAMES = ["S", "E", "I", "N", "RR", "beta", "gamma", "lambda", "e", "exp", "min", "if", "None"]
NAMES += ["d", "dt", "μ", "µ", "é", "e\u0301", "_k", "速度"]
VALUES = {"a": 1.3, "b": 0.7, "c": 2.1}


def value_of(text):
    return g.compute([parse_expression(text, "test")], VALUES)[0]


def arithmetic(rng, depth):
    """Text that Python reads too, with brackets only here and there."""
    if depth == 0:
        return rng.choice([*VALUES, "2.", ".5", "1.5e-1", "3E0", "1.0"])
    a, b = arithmetic(rng, depth - 1), arithmetic(rng, rng.randrange(depth))
    form = rng.choice(["{} + {}", "{}-{}", "{} * {}", "{}/{}", "{}**{}", "-{}", "({})", "cos({})"])
    return form.format(a, b)


def condition(rng, depth):
    if depth == 0:
        text = arithmetic(rng, 1)
        for _ in range(rng.choice([1, 1, 2])):
            text += f" {rng.choice(['<', '<=', '>', '>=', '==', '!='])} {arithmetic(rng, 1)}"
        return text
    form = rng.choice(["{} and {}", "{} or {}", "not {}", "({})"])
    return form.format(condition(rng, depth - 1), condition(rng, rng.randrange(depth)))


def test_precedence_is_that_of_python():
    rng, checked = random.Random(0), 0
    for _ in range(1000):
        text = arithmetic(rng, rng.randint(1, 5))
        try:
            expected = float(eval(text, {"cos": math.cos}, VALUES))
        except (ArithmeticError, TypeError):
            continue
        assert value_of(text) == pytest.approx(expected, rel=1e-9, abs=1e-12), text
        assert parse_expression(text.replace("**", "^"), "") is parse_expression(text, "")
        checked += 1
    assert checked > 900


def test_conditions_are_those_of_python():
    rng = random.Random(1)
    for _ in range(500):
        text = condition(rng, rng.randint(0, 4))
        assert value_of(f"where({text}, 1, 0)") == eval(text, {"cos": math.cos}, VALUES), text


def test_any_text_gives_a_model_or_an_error_with_its_line():
    rng = random.Random(2)
    pieces = [*"()+-*/^,=<>.#\n 01e'[;²\0", "where(", "steady(", "dx/dt", "x(0)", "t", "not "]
    valid = (
        "v = where(x < 1 and t > 2, max(a, x)^2, -1.5e3)\ndx/dt = -v / (K + x)\nx(0) = steady(1)"
    )
    for _ in range(3000):
        text = valid
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(["", *pieces]) + text[at + rng.randrange(4) :]
        try:
            Model(text)
        except ModelError as error:
            assert re.match(r"Model line \d|The model is empty", str(error)), text


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("y = 2x", "put * between"),
        ("y = a(x + 1)", "a*(...)"),
        ("y = Exp(x)", "Did you mean 'exp'"),
        ("y = exp x", "exp(...)"),
        ("y = np.exp(x)", "exp without the prefix"),
        ("y = log(x, 10)", "log(x) / log(base)"),
        ("y = exp(0,5 * x)", "decimals with a point"),
        ("y = 0,5 * x", "decimals with a point"),
        ("y = 1d-3", "1.5e-3"),
        ("y = 1e999", "too large"),
        ("y = k.1 * x", "A point belongs only in a number"),
        ("y = (a * x", "close each '('"),
        ("y = a * x)", "')' too many"),
        ("y = a * * x", "A name or a number is missing"),
        ("y = a * [x + 1]", "round brackets"),
        ("y = x.^2", "^ without the point"),
        ("y = x²", "x^2"),
        ("y = √x", "sqrt(x)"),
        ("y = |x|", "abs(x)"),
        ("y = a * x; z = y", "one equation a line"),
        ("y = z = x", "a single '='"),
        ("y = x  % slope", "starts with #"),
        ("y = ifelse(x > 0, 1, 2)", "where(condition, a, b)"),
        ("y = 1 if x > 0 else 2", "where(condition, a, b)"),
        ("y = x * (x > 0)", "where(condition, a, b)"),
        ("y = where(x = 0, 1, 2)", "=="),
        ("y = where(x > 0 && x < 1, 1, 2)", "'and'"),
        ("y = where(x > 0, 1)", "takes 3 arguments"),
        ("y = __import__('os')", "is not a function"),
        ("y ~ a * x", "'y = ...'"),
        ("y <- a * x", "'y = ...'"),
        ("y == a * x", "'y = ...'"),
        ("y(x) = a * x", "without arguments"),
        ("y' = -y", "'dy/dt = ...'"),
        ("d(y)/dt = -y", "'dy/dt = ...'"),
        ("dy/dx = -y", "the variable is t"),
        ("d2y/dt2 = -y", "two states"),
        ("dy/dt = -y(t)", "write just y"),
        ("y = z / z(0)", "'z(0) = z_0'"),
        ("y(1) = 2", "set t0"),
        ("y[0] = 2", "'y(0) = ...'"),
        ("A -> B", "and its rate"),
        ("+ b * x", "end that line with an operator"),
        ("dy/dt = -y", "Add 'y(0) = ...'"),
        ("y(0) = 1", "Add 'dy/dt = ...'"),
        ("y = y + 1", "y → y"),
        ("first = 2", "line 2 gives this already"),
        ("t = 1", "Choose another name"),
        ("y = steady(1)", "belongs in an initial value"),
    ],
)
def test_bad_text_gets_its_line_and_the_cure(line, cure):
    with pytest.raises(ModelError, match=rf"^Model line 4\b.*{re.escape(cure)}"):
        Model(f"# a comment\nfirst = 1\n\n{line}\nlast = 3")


def test_a_cycle_is_spelt_out():
    with pytest.raises(ModelError, match=r"line 1.*u → v → w → u"):
        Model("u = v + 1\nv = 2 * w\nw = u")


def test_an_unknown_name_gets_its_line_and_a_suggestion():
    with pytest.raises(ModelError, match=r"line 2: 'Kss' is not a .*Did you mean 'Ks'"):
        Problem("y = v * x\nv = 1 / Kss", DATA, {"Ks": 1})


def test_an_unused_parameter():
    with pytest.raises(ModelError, match=r"'b' is unused.*remove it"):
        Problem("y = a * x", DATA, {"a": 1, "b": 1})


def test_text_as_it_is_pasted():
    text = "\ufeffy\u00a0= (a × x −  # the slope\r\n  b) ÷\r\n\r\n 2\u200b⋅c\r\n"
    assert Model(text).simulate([2.0], VALUES)["y"].item() == pytest.approx((2.6 - 0.7) / 2 * 2.1)


@pytest.mark.parametrize("name", NAMES)
def test_any_identifier_is_an_ordinary_name(name):
    fit = pyident.fit(Problem(f"y = {name} * x", DATA, {name: 1}))
    assert fit.estimates[name] == pytest.approx(np.dot(DATA["x"], DATA["y"]) / 14)
    decay = Model(f"d{name}/dt = -{name}\n{name}(0) = 1").simulate([1.0])
    assert decay[name].item() == pytest.approx(math.exp(-1))


def test_accents_match_however_they_are_stored():
    problem = Problem("de\u0301bit = a * x", {"x": DATA["x"], "débit": DATA["y"]}, {"a": 1})
    assert pyident.fit(problem).observations == 3


@pytest.mark.slow
def test_parallel_jobs_need_no_compiler_and_write_no_cache(tmp_path):
    script = (
        "import pyident; print(pyident.Model('dy/dt = -y\\ny(0) = 1').simulate([1.0])['y'].item())"
    )
    places = dict.fromkeys(("PATH", "HOME", "TMPDIR", "XDG_CACHE_HOME"), str(tmp_path))
    if "PYTHONPATH" in os.environ:
        places["PYTHONPATH"] = str(ROOT / os.environ["PYTHONPATH"])
    options = {"cwd": tmp_path, "env": os.environ | places, "stdout": subprocess.PIPE}
    for job in [subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(2)]:
        assert float(job.communicate()[0]) == pytest.approx(math.exp(-1))
    assert not list(tmp_path.iterdir())


def test_a_sum_of_100_peaks():
    x, centres = np.linspace(0, 100, 1000), np.arange(100) + 0.5
    y = 1.1 * np.exp(-(((x[:, None] - centres - 0.02) / 0.3) ** 2)).sum(axis=1)
    model = "y = " + " + ".join(f"h{k} * exp(-((x - m{k}) / w)^2)" for k in range(100))
    start = {f"h{k}": 1 for k in range(100)} | {f"m{k}": centres[k] for k in range(100)}
    fit = pyident.fit(Problem(model, {"x": x, "y": y}, start | {"w": 0.25}))
    assert_allclose(fit.estimates, [*[1.1] * 100, *(centres + 0.02), 0.3], rtol=1e-8)


@pytest.mark.slow
def test_a_sum_of_2000_terms():
    x, k = np.linspace(0, 1, 20), np.arange(1, 2001)
    y = (1.5 / (k + x[:, None])).sum(axis=1) + 0.7
    model = "y = b + " + " + ".join(f"a / ({each} + x)" for each in k)
    fit = pyident.fit(Problem(model, {"x": x, "y": y}, {"a": 1, "b": 1}))
    assert_allclose(fit.estimates, [1.5, 0.7], rtol=1e-9)


def test_a_table_of_a_million_rows(tmp_path):
    x = np.arange(1_000_000)
    y = 5 + 2 * x + np.random.default_rng(0).integers(-9, 10, len(x))
    path = tmp_path / "large.csv"
    path.write_text("x,y\n" + "".join(map("{},{}\n".format, x.tolist(), y.tolist())))
    fit = pyident.fit(Problem("y = a * x + b", path, {"a": 1, "b": 0}))
    assert fit.observations == len(x)
    assert np.all(np.abs(fit.estimates - np.polyfit(x, y, 1)) < 1e-3 * fit.stderr)


def test_nesting_up_to_the_limit():
    assert value_of("(" * 100 + "a" + ")" * 100) == VALUES["a"]
    chain = "\n".join(f"v{k + 1} = v{k} + 1" for k in range(3000))
    assert Model(f"y = v3000\n{chain}").unknowns == ("v0",)


TOO_LARGE = {
    "brackets": lambda: "y = " + "(" * 101 + "x" + ")" * 101,
    "conditions": lambda: "y = where(" + "(" * 100_000 + "x > 0" + ")" * 100_000 + ", 1, 2)",
    "signs": lambda: "y = " + "-" * 100_000 + "x",
    "powers": lambda: "y = " + "x^" * 100_000 + "x",
    "characters": lambda: "y = x" + " " * 5_000_000,
    "tokens": lambda: "y = " + "x+" * 500_000 + "x",
    "equations": lambda: "\n".join(f"v{k} = 1" for k in range(20_001)),
    "states": lambda: "\n".join(f"dv{k}/dt = 1\nv{k}(0) = 0" for k in range(2_001)),
}


@pytest.mark.parametrize("what", TOO_LARGE)
def test_text_past_a_limit_is_refused(what):
    with pytest.raises(ModelError, match=r"limit|nested more than 100"):
        Model(TOO_LARGE[what]())


def test_too_many_derivatives_are_refused():
    names = [f"p{k}" for k in range(1_500)]
    with pytest.raises(ModelError, match="derivatives of its operations, and the limit"):
        Problem("y = x * " + " * ".join(names), DATA, dict.fromkeys(names, 1))
