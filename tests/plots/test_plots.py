"""What the pictures hold, against closed forms where there are any."""

import io
import os
import pickle
import subprocess
import sys
from functools import cache
from itertools import pairwise

import matplotlib
import numpy as np
import pandas as pd
import pytest
from cases import CONC, EXAMPLES, line_problem, rate_problem, rate_sets
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import pyident
from pyident import Dose, Noise, Parameter, Problem, PyidentError, plot
from pyident.display import Result
from pyident.plots import canvas

X = np.linspace(0, 6, 12)
DECAY = 2 * np.exp(-X / 2) + np.random.default_rng(0).normal(0, 0.02, 12)


@cache
def line():
    return pyident.fit(line_problem())


@cache
def bod():
    return pyident.fit(pyident.read_problem(EXAMPLES / "bod.toml"))


@cache
def product():
    """Only the product of a and b is determined."""
    start = {"a": 1, "b": 1, "k": 1}
    return pyident.fit(Problem("y = a * b * exp(-k * x)", {"x": X, "y": DECAY}, start))


def with_one_fixed():
    start = {"a": 1, "k": 1, "c": Parameter(0.01, fixed=True)}
    fit = pyident.fit(Problem("y = a * exp(-k * x) + c", {"x": X, "y": DECAY}, start))
    return pyident.identifiability(fit)


def least_squares():
    """The line's estimates, their covariance and s², in closed form."""
    data = line().problem.data
    design = np.column_stack([np.ones(12), data["x"]])
    estimates, (wrss,), *_ = np.linalg.lstsq(design, data["y"])
    return estimates, wrss / 10 * np.linalg.inv(design.T @ design), wrss / 10


def labelled(axes, label):
    return [artist for artist in axes.get_children() if artist.get_label() == label]


def points(axes, label):
    return np.vstack([artist.get_xydata() for artist in labelled(axes, label)]).T


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


RESULTS = {
    "Batch": lambda: pyident.fit_many(rate_problem(), observations={"rate": rate_sets(4)}),
    "Bias": lambda: with_one_fixed().bias(),
    "Calibration": lambda: pyident.invert(line(), 4),
    "Callables": lambda: pyident.callables(line().problem),
    "Comparison": lambda: pyident.compare(line(), line()),
    "Curvature": lambda: pyident.curvature(bod()),
    "Derived": lambda: pyident.derive(bod(), "log(2) / k"),
    "Design": lambda: pyident.design(bod(), np.arange(1.0, 9), 3, augment=False),
    "Fit": bod,
    "Hessian": lambda: pyident.hessian(lambda v: v @ v, [1.0, 2.0]),
    "Identifiability": lambda: pyident.identifiability(product()),
    "MonteCarlo": lambda: pyident.monte_carlo(bod(), 50),
    "Problem": line_problem,
    "Profile": lambda: pyident.profile(bod()),
    "Region": lambda: pyident.region(bod(), ("A", "k"), level=[0.8, 0.95], points=16),
    "Reliability": lambda: pyident.reliability(product()),
    "Residuals": lambda: pyident.residuals(line()),
    "Selection": lambda: pyident.select(product().problem),
    "Subset": lambda: pyident.identifiability(product()).subset(),
    "Subsets": lambda: pyident.identifiability(product()).best(),
    "Surface": lambda: pyident.surface(bod(), ("A", "k"), points=11),
    "Sweep": lambda: with_one_fixed().sweep("c", points=5),
}


def test_every_public_result_is_among_the_cases():
    public = (getattr(pyident, name) for name in pyident.__all__)
    classes = {c.__name__ for c in public if isinstance(c, type) and issubclass(c, Result)}
    assert classes <= set(RESULTS)


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_a_labelled_picture_that_can_be_saved(name):
    figure, file = plot(RESULTS[name]()), io.BytesIO()
    figure.savefig(file, dpi=30)
    assert isinstance(figure, Figure)
    assert file.getvalue().startswith(b"\x89PNG")
    assert figure.get_suptitle().strip()
    assert any(axes.get_xlabel() or axes.get_ylabel() for axes in figure.axes)
    assert all(axes.has_data() for axes in figure.axes)


def test_the_bands_of_a_line_are_the_textbook_ones():
    (axes,) = plot(line(), level=0.9).axes
    estimates, covariance, variance = least_squares()
    assert points(axes, "data") == pytest.approx(line().problem.data[["x", "y"]].to_numpy().T)
    x, y = points(axes, "model")
    assert y == pytest.approx(estimates[0] + estimates[1] * x)
    for label, added in (("90% confidence band", 0), ("90% prediction band", variance)):
        x, y = labelled(axes, label)[0].get_paths()[0].vertices.T
        rows = np.column_stack([np.ones(len(x)), x])
        half = stats.t.ppf(0.95, 10) * np.sqrt((rows @ covariance * rows).sum(axis=1) + added)
        assert np.abs(y - rows @ estimates) == pytest.approx(half)


def test_the_three_regions_of_a_line_are_one_ellipse():
    (axes,) = plot(line(), "regions").axes
    estimates, covariance, _ = least_squares()
    exact = labelled(axes, "exact")[0].get_xy().T
    for outline in (points(axes, "Fisher"), points(axes, "Hessian"), exact):
        shift = outline.T - estimates
        size = (shift @ np.linalg.inv(covariance) * shift).sum(axis=1)
        assert size == pytest.approx(2 * stats.f.ppf(0.95, 2, 10), rel=1e-3)


def test_the_profile_of_a_line_ends_at_its_t_interval():
    estimates, covariance, _ = least_squares()
    t = stats.t.ppf(0.975, 10) * np.array([-1, 1])
    for k, axes in enumerate(plot(pyident.profile(line()), "curves").axes):
        ends = estimates[k] + t * np.sqrt(covariance[k, k])
        assert points(axes, "95% limit") == pytest.approx(np.array([ends, t]), rel=1e-4)


def test_open_ends_and_bounds_are_marked():
    first, *_ = plot(pyident.profile(product()), "curves").axes
    assert [text.get_text() for text in first.texts] == ["← open", "open →"]
    assert np.ptp(first.get_xlim()) < 100
    start = {"a": 1, "k": 1, "c": Parameter(0.1, lower=0)}
    fit = pyident.fit(Problem("y = a * exp(-k * x) + c", {"x": X, "y": DECAY - 0.1}, start))
    assert "← bound" in words(plot(pyident.profile(fit, ["c"])))
    (arrow,) = labelled(plot(bod(), "regions").axes[0], "open")
    assert arrow.get_marker() == "^"


def test_sensitivities_are_relative():
    fit = pyident.fit(rate_problem())
    vm, k = fit.estimates
    x, y = points(plot(fit, "sensitivities", parameters="K").axes[0], "rate")
    largest = vm * CONC.max() / (k + CONC.max())
    assert y == pytest.approx(-k * vm * x / (k + x) ** 2 / largest)


def test_a_dose_is_a_jump_and_log_noise_has_a_log_axis():
    y = np.exp(-X / 2) + 2 * (X >= 3) * np.exp(-(X - 3) / 2)
    problem = Problem(
        "dy/dt = -k * y\ny(0) = 1",
        {"t": X, "y": y * np.exp(0.01 * np.cos(9 * X))},
        {"k": 0.5},
        doses=[Dose("y", 2, time=3)],
        noise=Noise(log=True),
    )
    (axes,) = plot(pyident.evaluate(problem)).axes
    t, model = points(axes, "model")
    assert model == pytest.approx(np.exp(-t / 2) + 2 * (t >= 3) * np.exp(-(t - 3) / 2), rel=1e-6)
    assert np.diff(t)[np.diff(model).argmax()] < 1e-4
    assert points(axes, "dose")[0] == [3]
    assert axes.get_yscale() == "log"


def test_each_experiment_has_its_own_panel_and_curve():
    runs = np.repeat(np.arange(1, 31), 3)
    data = {"run": runs, "y0": 2.0 * runs, "t": np.tile([0, 1, 2], 30), "y": np.ones(90)}
    problem = Problem("dy/dt = -k * y\ny(0) = y0", data, {"k": 1}, experiment="run")
    figure = plot(problem, experiments=[7, 2, 30])
    assert [axes.get_title() for axes in figure.axes] == ["run 2", "run 7", "run 30"]
    for axes, run in zip(figure.axes, (2, 7, 30), strict=True):
        t, y = points(axes, "model")
        assert y == pytest.approx(2 * run * np.exp(-t), rel=1e-6)
    assert "24 of 30 panels" in words(plot(problem))


def test_panels_of_one_output_share_their_scales():
    data = {"run": np.repeat([1, 2, 3], 3), "x": [1, 2, 3, 1, 2, 9, 1, 2, 3], "y": np.arange(9)}
    figure = plot(Problem("y = a * x", data, {"a": 1}, experiment="run"))
    ((left, right, low, high),) = {(*a.get_xlim(), *a.get_ylim()) for a in figure.axes}
    assert (left < 1, right > 9, low < 0, high > 9) == (True,) * 4


def test_a_zero_control_stands_beside_a_log_axis():
    doses = np.r_[0, 10.0 ** np.arange(-9, -4)]
    problem = Problem("y = 1 / (1 + c / K)", {"c (M)": doses, "y": 0.5}, {"K": 1e-7})
    (axes,) = plot(problem).axes
    gaps = np.diff(axes.transData.transform(points(axes, "data").T)[:, 0])
    assert gaps[1:] == pytest.approx(gaps[1])
    assert 0.5 < gaps[0] / gaps[1] < 2
    assert (axes.get_xticks()[0], axes.get_xlabel()) == (0, "c (M)")


def test_dates_are_on_the_axis():
    days = pd.date_range("2020-02-20", periods=80)
    fit = pyident.evaluate(Problem("y = a * t", {"day (d)": days, "y": 1}, {"a": 1}))
    figure = plot(fit)
    figure.draw_without_rendering()
    ticks = {text.get_text(): text.get_position()[0] for text in figure.axes[0].get_xticklabels()}
    assert (ticks["Mar"], ticks["Apr"]) == pytest.approx((10, 41))
    for at in (None, days):
        assert (plot(pyident.predict(fit, at)).axes[0].lines[0].get_xdata() == days).all()


def test_a_plate_keeps_its_shape_and_marks_its_verdicts():
    sets = pd.DataFrame(rate_sets(3), ["B2", "B4", "C2"])
    sets.loc["B4"] = np.nan
    batch = pyident.fit_many(rate_problem(), observations={"rate": sets}, assess=True)
    (axes,) = plot(batch).axes
    assert (axes.get_xlim(), axes.get_ylim()) == ((0, 3), (0, 2))
    assert [tuple(np.floor(line.get_xydata()[0])) for line in labelled(axes, "reliable (2)")] == [
        (0, 1),
        (0, 0),
    ]
    texts = {text.get_text(): tuple(np.floor(text.get_position())) for text in axes.texts}
    assert texts["too few observations"] == (2, 1)
    assert (texts["4"][0], texts["C"][1]) == (2, 0)


def test_scattered_predictors_give_observed_against_fitted():
    data = {"x": X, "z": np.cos(5 * X), "y": DECAY}
    (axes,) = plot(Problem("y = a * x + z", data, {"a": 2})).axes
    assert points(axes, "data") == pytest.approx(np.array([2 * X + np.cos(5 * X), DECAY]))


def test_an_sd_for_each_row_gives_error_bars():
    data = {"x": X, "y": DECAY, "s": 0.1 + X / 10}
    problem = Problem("y = a * x", data, {"a": 1}, noise=Noise(sd="s", known=True))
    (bars,) = labelled(plot(pyident.fit(problem)).axes[0], "± 1 sd")
    assert np.ptp(bars.get_segments(), axis=1)[:, 1] == pytest.approx(2 * data["s"])


def test_thirteen_parameters_give_every_pair_and_every_subset():
    names, x = [f"b{k}" for k in range(13)], np.linspace(0, 3, 40)
    model = "y = " + " + ".join(f"b{k} * cos({k} * x + 0.1)" for k in range(13))
    fit = pyident.fit(Problem(model, {"x": x, "y": np.sin(x**3)}, dict.fromkeys(names, 1.0)))
    figure = plot(pyident.reliability(fit), "regions")
    assert [len(labelled(axes, "Fisher")) for axes in figure.axes] == [1] * 78
    assert [axes.get_xlabel() for axes in figure.axes[-12:]] == names[:-1]
    (axes,) = plot(pyident.identifiability(fit), "collinearity").axes
    assert points(axes, "a subset").shape == (2, 2**13 - 14)
    columns = np.cos(np.outer(x, np.arange(13)) + 0.1)
    gamma = 1 / np.linalg.svd(columns / np.linalg.norm(columns, axis=0))[1][-1]
    assert points(axes, "the lowest γ")[:, -1] == pytest.approx([13, gamma])


def test_every_start_and_every_refit_is_counted():
    data = {"x": X, "y": np.sin(2 * X) + DECAY / 10}
    fit = pyident.fit(Problem("y = a * sin(w * x)", data, {"a": 1, "w": 1}), starts=12)
    ranks = plot(fit, "minima").axes[0]
    assert sorted(x for line in ranks.lines for x in line.get_xdata()) == list(range(1, 13))
    draws = pyident.monte_carlo(line(), 200)
    assert plot(draws).axes[0].patches[0].get_data().values.sum() == 200
    assert pytest.approx(draws.samples.values) == points(plot(draws, "pairs").axes[0], "refits").T
    batch = pyident.fit_many(rate_problem(), observations={"rate": rate_sets(100)})
    assert plot(batch).axes[0].patches[0].get_data().values.sum() == 100


def test_the_tables_of_a_model_are_drawn():
    model, t = pyident.Model("dy/dt = -k * y\ny(0) = 1"), X[::-1]
    (axes,) = plot(model.simulate(t, {"k": 0.5})).axes
    assert pytest.approx(np.array([X, np.exp(-X / 2)])) == axes.lines[0].get_xydata().T
    (axes,) = plot(model.sensitivities(t, {"k": 0.5})).axes
    assert axes.lines[0].get_ydata() == pytest.approx(-X * np.exp(-X / 2))
    (a, b), *_ = least_squares()
    (axes,) = plot(pyident.predict(line(), t)).axes
    assert points(axes, "model") == pytest.approx(np.array([X, a + b * X]))


def test_a_sensitivity_matrix_needs_no_model():
    result = pyident.identifiability(pd.DataFrame({"a": [3.0, 3.0], "b": [4.0, -4.0]}))
    bars = plot(result, "importance").axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([4, 3])
    assert list(plot(result, "sensitivities").axes[0].lines[0].get_ydata()) == [4, -4]


def test_names_are_never_formulas():
    runs = np.repeat([r"$\frac{$", r"_a long \$ name $x^$"], 6)
    data = {"t (h$^$)": X, "_y": DECAY, "$run$": runs}
    start = {"a": Parameter(1, per_experiment=True)}
    fit = pyident.fit(Problem("_y = a * exp(-t / 2)", data, start, experiment="$run$"))
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "none"}):
        for figure, names in (
            (plot(fit), [*runs, "t (h$^$)"]),
            (plot(pyident.identifiability(fit), "importance"), [f"a[{run}]" for run in runs]),
        ):
            figure.savefig(file := io.StringIO(), format="svg")
            assert all(name in file.getvalue() for name in names)


def test_a_figure_shows_in_a_notebook_and_pickles():
    figure = pickle.loads(pickle.dumps(plot(line())))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_nothing_global_changes_until_a_figure_is_shown():
    script = """if True:
        import sys, matplotlib, pyident
        before = matplotlib.rcParams.copy()
        figure = pyident.plot(pyident.Model("y = a * x").simulate([1, 2], {"a": 1}))
        assert dict.items(matplotlib.rcParams) == dict.items(before)
        assert "matplotlib.pyplot" not in sys.modules
        figure.show()
        assert sys.modules["matplotlib.pyplot"].gcf() is figure
    """
    headless = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY")}
    done = subprocess.run([sys.executable, "-c", script], env=headless, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "region"}, "Did you mean 'regions'"),
        ({"kind": "minima"}, "starts=20"),
        ({"kind": "regions", "parameters": ["a"]}, "needs two parameters"),
        ({"outputs": ["Y"]}, "Did you mean 'y'"),
        ({"outputs": []}, "is empty"),
        ({"experiments": [1]}, "not one of the experiments"),
        ({"parameters": ["a"]}, "no use for parameters"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(PyidentError, match=message):
        plot(line(), **options)


@pytest.mark.parametrize("thing", [None, "fit", pd.DataFrame(), pd.DataFrame({"a": ["text"]})])
def test_other_things_are_refused(thing):
    with pytest.raises(PyidentError, match="has no picture"):
        plot(thing)


def test_the_labels_of_ticks_do_not_touch_in_a_small_panel():
    with canvas.styled(room=canvas.PHONE):
        figure, (axes, *_) = canvas.panels(5)
        axes.set(xlim=(-0.0101, 0.009), ylabel="count")
        figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) > 1
    assert all(left.x1 + 3 < right.x0 for left, right in pairwise(boxes))
