"""The report, as a parser and as a browser read it."""

import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from cases import EXAMPLES, line_problem, rate_problem
from PIL import Image

import pyident
from pyident import Noise, Parameter, Problem, PyidentError
from pyident.analyses.profiling.by_parts import profile_by_parts
from pyident.execution.resources import Resources
from pyident.plots import blocks, page as page_module
from pyident.plots.checks import PASSED
from pyident.plots.findings import Findings
from pyident.plots.rounding import interval, with_error

X = np.linspace(0, 6, 12)
DECAY = 2 * np.exp(-X / 2) + np.random.default_rng(0).normal(0, 0.02, 12)
MARKUP = "<script>document.title='ran'</script>{{ 7 * 7 }}"

# What is cut off, drawn too small to read, or a number broken over two lines, in each frame.
MEASURE = """onload = () => document.body.textContent = JSON.stringify(Array.from(frames, frame => {
    const all = selector => [...frame.document.querySelectorAll(selector)];
    all("details").forEach(each => each.open = true);
    const edge = frame.document.documentElement.clientWidth + 1;
    const lines = cell => {
        const range = frame.document.createRange();
        range.selectNodeContents(cell);
        return range.getClientRects().length;
    };
    const drawnFor = image => image.currentSrc == image.src ? image : image.previousElementSibling;
    return {
        cut: all("body *").filter(each => each.getBoundingClientRect().right > edge
            || each.clientWidth && each.scrollWidth > each.clientWidth + 1)
            .map(each => each.tagName),
        broken: all("td").filter(cell => /^[\\d.e−-]+$/.test(cell.textContent) && lines(cell) > 1)
            .map(cell => cell.textContent),
        scale: Math.min(...all("img")
            .map(each => each.width / drawnFor(each).getAttribute("width"))),
        stacked: all("thead").filter(each => !each.offsetHeight).length,
    };
}));"""


class Page(HTMLParser):
    """The tags, and the text of each section."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self._section = [], {}, "head"
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self._section = dict(attributes)["id"]

    def handle_data(self, data):
        self.text[self._section] = " ".join([self.text.get(self._section, ""), *data.split()])

    def count(self, name):
        return sum(tag == name for tag, _ in self.tags)


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Makes a report without rendering its pictures, which takes most of the time."""
    monkeypatch.setattr(blocks, "PHONE", np.inf)
    monkeypatch.setattr(blocks, "as_png", lambda figure, dpi: b"")

    def make(fit, **options):
        text = pyident.report(fit, tmp_path / "report.html", **options).read_text("utf-8")
        assert "unexpectedly" not in text
        return Page(text)

    return make


@pytest.fixture(scope="module")
def complete(tmp_path_factory):
    data = {"x": X, "y": DECAY, "run": np.tile([MARKUP, "b"], 6)}
    data |= {f"{'W' * 9 * k}{k}": -1.23456789e-7 * X for k in range(8)}
    model = f"y = a * exp(-k * x)  # {MARKUP}"
    start = {"a": Parameter(1.2345678912, per_experiment=True), "k": Parameter(1, lower=0)}
    fit = pyident.fit(Problem(model, data, start, experiment="run"), starts=3)
    path = tmp_path_factory.mktemp("report") / "report.html"
    return pyident.report(fit, path, title=MARKUP, time_limit=np.inf)


def test_the_verdict_comes_first_and_nothing_is_left_out(complete):
    page = Page(text := complete.read_text("utf-8"))
    assert list(page.text)[:4] == ["head", "verdict", "estimates", "data-and-model"]
    assert "Verdict: reliable" in page.text["verdict"]
    assert "Left out." not in text
    assert page.count("img") == 9


def test_the_page_needs_no_other_file(complete):
    for tag, attributes in Page(complete.read_text("utf-8")).tags:
        assert attributes.get("href", "#").startswith("#")
        assert attributes.get("src", "data:").startswith("data:")
        assert tag != "img" or attributes["alt"]


def test_it_holds_what_is_needed_to_repeat_the_fit(complete):
    text = Page(complete.read_text("utf-8")).text["repeat"]
    wanted = ["y = a * exp(-k * x)", "1.2345678912", "starts 3", f"numpy {np.__version__}"]
    assert all(part in text for part in [*wanted, *map(str, DECAY)])


def in_browser(path, folder, *options):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    command = [browser, "--headless", "--no-sandbox", "--disable-gpu", "--window-size=1100,2200"]
    command += ["--disable-background-networking", f"--user-data-dir={folder / 'profile'}"]
    command += [*options, "--dump-dom", path.as_uri()]
    return Page(subprocess.run(command, capture_output=True, check=True).stdout.decode())


def test_nothing_is_cut_off_on_a_phone_or_a_desktop_with_every_part_open(complete, tmp_path):
    frames = "".join(f'<iframe width={w} src="{complete.as_uri()}"></iframe>' for w in (390, 1280))
    path = tmp_path / "frames.html"
    path.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{frames}", "utf-8")
    page = in_browser(path, tmp_path, "--allow-file-access-from-files")
    found = json.loads(page.text["head"].rpartition("}));")[2])
    for each in found:
        assert (each["cut"], each["broken"]) == ([], [])
        assert each["scale"] > 0.7
    assert found[0]["stacked"] > found[1]["stacked"]


def test_a_browser_shows_the_pictures_and_keeps_names_as_text(complete, tmp_path):
    page = in_browser(complete, tmp_path, f"--screenshot={tmp_path / 'page.png'}")
    assert page.count("script") == 0
    assert all(MARKUP in page.text[section] for section in ("head", "estimates", "repeat"))
    # Only the picture of the data holds this colour, that of its second experiment.
    pixels = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"), dtype=int)
    assert (np.abs(pixels - [0xD5, 0x5E, 0x00]).max(axis=2) < 30).sum() > 50


def test_the_estimates_are_those_of_a_regression(read):
    problem = line_problem()
    (b, a), covariance = np.polyfit(problem.data["x"], problem.data["y"], 1, cov=True)
    text = read(pyident.fit(problem)).text["estimates-with-more-digits"]
    for name, value, variance in (("a", a, covariance[1, 1]), ("b", b, covariance[0, 0])):
        row = [float(cell) for cell in re.search(rf" {name}((?: [\d.]+){{6}})", text)[1].split()]
        ends = value + 2.228139 * np.sqrt(variance) * np.array([-1, 1, -1, 1])
        assert row == pytest.approx([value, np.sqrt(variance), *ends], rel=1e-4)


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (212.6837, 6.947, "212.7 ± 6.9"),
        (0.0641212, 0.008281, "0.0641 ± 0.0083"),
        (4.92078e-8, 2.42e-9, "4.92e−8 ± 2.4e−9"),
        (-3860.7, 181.5, "−3860 ± 180"),
        (8.79796, 133.3, "8.8 ± 130"),
        (0.000528, 0.001179, "0.0005 ± 0.0012"),
        (9.27e-5, 0.000689, "0.00009 ± 0.00069"),
        (0.897541, 0.000996, "0.8975 ± 0.0010"),
        (1.23456, np.nan, "1.235"),
    ],
)
def test_estimates_are_rounded_to_their_uncertainty(value, se, text):
    assert with_error(value, se) == text


def test_the_first_screen_has_the_checks_and_the_named_quantities(read):
    fit = pyident.fit(line_problem().replace(derived={"root": "-a / b"}))
    page, root = read(fit), pyident.derive(fit, "-a / b")
    assert "✓ converged" in page.text["verdict"]
    assert f"root {with_error(root.value, root.se)}" in page.text["estimates"]


def test_every_check_of_the_manual_has_words_for_passing():
    manual = (EXAMPLES.parent / "docs" / "verdict.md").read_text("utf-8")
    rows = manual.partition("| check |")[2].partition("\n\n")[0].splitlines()[2:]
    assert {name for row in rows for name in re.findall(r"\w+", row.split("|")[1])} == set(PASSED)


def test_times_among_dates_are_shown_as_dates(read):
    days = pd.date_range("2020-03-01", periods=12)
    y = 30 - (np.arange(12) - 4.5) ** 2 + 0.01 * np.r_[np.cos(9 * X[:-1]), 9]
    start, derived = {"a": 1, "b": 1, "c": Parameter(-1, fixed=True)}, {"top": "peak_time(y)"}
    problem = Problem("y = a + b * t + c * t^2", {"day (d)": days, "y": y}, start, derived=derived)
    page = read(pyident.fit(problem), time_limit=0)
    assert re.search(r"top( (to )?2020-03-05 1[12]:[\d:]+){3}", page.text["estimates"])
    assert "Held fixed: c = -1. The unit of time is d." in page.text["estimates"]
    assert "11 y 2020-03-12" in page.text["residuals"]
    data = {"site": np.repeat(["a", "b"], 12), "day (d)": [*days, *days.shift(31)], "y": [*y, *y]}
    batch = pyident.fit_many(problem.replace(data=data), "site")
    assert list(batch.to_frame()["top_date"].dt.strftime("%m-%d")) == ["03-05", "04-05"]
    assert "2020-04-05 1" in read(batch, time_limit=0).text["each-data-set"]


def test_errors_that_come_from_the_hessian_are_not_set_against_it(read, monkeypatch):
    monkeypatch.setattr(Findings, "_exact_regions", lambda self: ({}, ""))
    monkeypatch.setattr(page_module, "picture", lambda *_, **__: ())
    problem = decay("y = a * exp(-k * x)", {"a": 1, "k": 1})
    fit = pyident.fit(problem.replace(noise=Noise(limits=(0.15, None))))
    test = pyident.reliability(fit)
    assert not re.search("(?i)radii|fisher|r_min", read(fit).text["reliability-test"] + str(test))
    assert len(pyident.plot(test).axes) == 1
    labels = [line.get_label() for line in pyident.plot(test, "regions").axes[0].lines]
    assert labels == ["Hessian", "estimate"]


def test_profiles_by_parts_stand_in_only_where_the_full_ones_do_not_finish(read, monkeypatch):
    levels = np.r_[np.arange(1.0, 20), 0.0]
    scatter = np.tile([-0.1, 0.0, 0.1], 20)
    data = {"run": np.repeat(range(20), 3), "y": np.repeat(levels, 3) + scatter}
    start = {"a": Parameter(1, per_experiment=True)}
    fit = pyident.fit(Problem("y = a", data, start, experiment="run"))
    found = profile_by_parts(fit, 0.95, Resources(1, False))
    half = 2.021075 * 0.1 / np.sqrt(3)
    assert found.intervals.to_numpy() == pytest.approx(levels[:, None] + [-half, half], abs=1e-5)

    monkeypatch.setattr(page_module, "picture", lambda *_, **__: ())
    note = "The parameters of 19 are profiled"
    assert note not in read(fit).text["estimates"]
    monkeypatch.setattr(Findings, "_round", lambda self, walks: np.inf)
    assert note in read(fit).text["estimates"]


def test_a_batch_has_a_report_of_its_own(read):
    data = {"well": np.repeat(["A1", "A2"], 12), "x": np.tile(X, 2), "y": [*DECAY, *0 * X]}
    batch = pyident.fit_many(Problem("y = a * exp(-k * x)", data, {"a": 1, "k": 1}), "well")
    page, own = read(batch), batch["A1"]
    assert "1 of 2 reliable" in page.text["verdict"]
    assert "(A2)" in page.text["verdict"]
    assert with_error(own.estimates["k"], own.stderr["k"]) in page.text["each-data-set"]
    ends = pyident.profile(own).intervals.loc["k"]
    assert interval(*ends, own.stderr["k"]) in page.text["profile-intervals"]
    assert "Left out" not in " ".join(page.text.values())


def test_the_doses_of_a_table_with_a_row_for_each_set_are_listed(read):
    data = {"well": np.repeat(["A1", "A2"], 12), "t": np.tile(X, 2), "y": [*DECAY, *2 * DECAY]}
    doses = {"well": ["A1", "A2"], "time": 0, "state": "y", "amount": [1.2345, 2.469]}
    problem = Problem("dy/dt = -k * y\ny(0) = 0", data, {"k": 1}, doses=doses)
    page = read(pyident.fit_many(problem, "well"), time_limit=0)
    assert "1.2345" in " ".join(page.text.values())


def test_it_names_what_the_data_cannot_determine(read):
    start = {"a": 1, "b": 1, "k": 1, "late": 1, "c": Parameter(0.1, lower=0)}
    model = "y = a * b * exp(-k * x) + late * max(x - 99, 0) + c"
    fit = pyident.fit(Problem(model, {"x": X, "y": DECAY - 0.1}, start))
    text = read(fit, time_limit=0).text["verdict"].split("cannot determine")[-1]
    assert re.findall(r"(\w+) : ", text) == ["a", "b", "late", "c"]


def test_an_open_profile_makes_a_parameter_undetermined(read):
    fit = pyident.fit(pyident.read_problem(EXAMPLES / "bod.toml"))
    assert "use the profile intervals" in read(fit).text["verdict"]
    assert "k : the data give it no upper limit" in read(fit, level=0.995).text["verdict"]


def decay(model, start, rows=12):
    return Problem(model, {"x": X[:rows], "y": DECAY[:rows]}, start)


@pytest.mark.parametrize(
    ("make", "verdict", "section", "reason"),
    [
        (lambda: pyident.evaluate(rate_problem()), "not converged", "profiles", "needs a minimum"),
        (
            lambda: pyident.fit(decay("y = a + b * x", {"a": 1, "b": 1}, rows=2)),
            "unidentifiable",
            "confidence-regions",
            "no degrees of freedom",
        ),
        (
            lambda: pyident.fit(rate_problem(loss="huber")),
            "reliable",
            "estimates-with-more-digits",
            "sandwich",
        ),
        (lambda: pyident.fit(decay("y = a", {"a": 1})), "reliable", "confidence-regions", "two"),
        (
            lambda: pyident.evaluate(decay("y = a * x", {"a": Parameter(1, fixed=True)})),
            "",
            "sensitivities",
            "no parameters",
        ),
    ],
    ids=["not converged", "no dof", "robust", "one parameter", "no parameter"],
)
def test_any_fit_has_a_report(read, make, verdict, section, reason):
    page = read(make())
    assert f"Verdict: {verdict}" in page.text["verdict"]
    assert reason in page.text[section]
    assert "Left out" not in page.text["data-and-model"] + page.text["estimates"]


def test_without_time_nothing_is_vouched_for(read):
    page = read(pyident.fit(line_problem()), time_limit=0)
    assert "Verdict: not tested" in page.text["verdict"]
    assert "Raise time_limit" in page.text["profiles"]


def test_an_interrupted_report_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(figure, dpi):
        raise KeyboardInterrupt

    monkeypatch.setattr(blocks, "as_png", interrupt)
    (path := tmp_path / "report.html").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        pyident.report(pyident.fit(line_problem()), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_arguments_are_named(tmp_path):
    fit, path = pyident.fit(line_problem()), tmp_path / "report.html"
    with pytest.raises(PyidentError, match="needs a Fit"):
        pyident.report(fit.problem, path)
    with pytest.raises(PyidentError, match="cannot be written"):
        pyident.report(fit, tmp_path / "absent" / "report.html")
    with pytest.raises(PyidentError, match="time_limit"):
        pyident.report(fit, path, time_limit=-1)
    assert not list(tmp_path.iterdir())
