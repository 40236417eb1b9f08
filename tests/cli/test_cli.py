"""The commands give what the library gives, in forms that other programs can read."""

import csv
import io
import json
import math
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from cases import EXAMPLES, ROOT, monod_states
from engines import ENVIRONMENT, PATIENCE, assert_identical, start_python, stored_jobs, wait_for
from typer.main import get_command

import pyident
from pyident.cli import app, main

BOD, MONOD, THEOPHYLLINE = (EXAMPLES / f"{name}.toml" for name in ("bod", "monod", "theophylline"))


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))

    @property
    def table(self):
        assert self.code == 0, self.err
        return read_csv(io.StringIO(self.out))


def read_csv(file):
    """Through Python's own `float`, which loses no digit."""

    def exact(column):
        with suppress(ValueError):
            return column.map(float)
        return column

    return pd.read_csv(file, index_col=0, dtype=str).apply(exact)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = 0
        try:
            main(list(map(str, arguments)))
        except SystemExit as exit_:
            code = exit_.code
        return Run(code, *capsys.readouterr())

    return call


@pytest.fixture(scope="module")
def bod():
    return pyident.fit(pyident.read_problem(BOD))


def write_problem(model, table, parameters):
    pd.DataFrame(table).to_csv("table.csv", index=False)
    Path("own.toml").write_text(
        f'model = "{model}"\ndata = "table.csv"\n[parameters]\n{parameters}'
    )
    return "own.toml"


def test_init_gives_problems_that_fit(run):
    assert run("init").code == 0
    growth = run("fit", "problem.toml", "--json").json
    assert growth["verdict"] == "reliable"
    assert abs(growth["estimates"]["Ks"] - 20) < 2 * growth["stderr"]["Ks"]

    assert run("init", "a/b", "--example", "enzyme").code == 0
    enzyme = run("fit", "a/b/problem.toml", "--json").json
    # Bates and Watts (1988), section 2.2.
    assert enzyme["estimates"] == pytest.approx({"Vm": 212.7, "K": 0.0641}, rel=1e-3)
    assert enzyme["wrss"] == pytest.approx(1195, abs=0.5)


def test_init_overwrites_nothing(run):
    Path("data.csv").write_text("mine")
    assert run("init").code == 2
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("data.csv", "mine")]


def test_fit_has_the_librarys_defaults(run, bod):
    assert run("fit", BOD) == (0, f"{bod}\n\n{pyident.reliability(bod)}\n", "")
    found = run("fit", BOD, "--json", "--csv", "fit.csv", "--save", "fit.pyident").json
    assert found["estimates"] == dict(bod.estimates)
    assert found["stderr"] == dict(bod.stderr)
    assert (found["wrss"], found["converged"]) == (bod.wrss, True)
    assert found["intervals"]["k"] == dict(bod.confint().loc["k"])
    pd.testing.assert_frame_equal(
        read_csv("fit.csv").rename_axis(None), bod.to_frame(), check_exact=True
    )
    assert_identical(pyident.load("fit.pyident"), bod)


def test_fit_passes_its_options_on(run, bod):
    options = ["--method", "simplex", "--method", "lm", "--starts", 4, "--seed", 9, "--workers", 1]
    expected = pyident.fit(bod.problem, ["simplex", "lm"], 4, seed=9)
    assert run("fit", BOD, *options).out.startswith(str(expected))


def test_data_replaces_the_files_and_the_readers_warnings_are_plain(run):
    Path("days.csv").write_text("Time,demand\n45000,7\n45001,9\n45002,8\n")
    Path("level.toml").write_text(
        'model = "demand = A + b * (t - 45001)"\n[parameters]\nA = 1\nb = 1'
    )
    done = run("fit", "level.toml", "--data", "days.csv", "--json")
    assert done.json["estimates"] == pytest.approx({"A": 8, "b": 0.5})
    assert re.fullmatch(r"Warning: Column 'Time' is read as plain numbers[^\n]*\n", done.err)


def test_the_exit_code_follows_convergence_and_not_the_verdict(run):
    table = {"x": [1, 2, 3, 4], "y": [2.1, 3.9, 6.2, 7.8]}
    found = run("fit", write_problem("y = a * b * x", table, "a = 1\nb = 1"), "--json").json
    assert found["verdict"] == "unidentifiable"
    assert found["stderr"] == {"a": None, "b": None}

    stopped = run("fit", MONOD, "--max-evaluations", 2, "--json", "--save", "early.pyident")
    assert stopped.code == 3
    assert json.loads(stopped.out)["converged"] is False
    later = run("simulate", "early.pyident")
    assert later.code == 3
    assert "has not converged" in later.err


def test_an_open_end_is_strict_json_and_a_number_in_csv(run, bod):
    expected = pyident.profile(bod, level=0.99).intervals
    assert expected.loc["k", "upper"] == math.inf
    found = run("profile", BOD, "--level", 0.99, "--json", "--csv", "ends.csv").json
    assert found["intervals"]["k"]["upper"] == "Infinity"
    assert float(found["intervals"]["A"]["lower"]) == expected.loc["A", "lower"]
    assert np.array_equal(read_csv("ends.csv")[["lower", "upper"]], expected, equal_nan=True)
    assert list(run("profile", BOD, "--parameter", "k", "--csv", "-").table.index) == ["k"]


def test_monte_carlo_has_the_librarys_defaults_and_options(run, bod):
    assert run("monte-carlo", BOD).out == f"{pyident.monte_carlo(bod)}\n"
    options = ["-n", 40, "--method", "bootstrap", "--seed", 2, "--level", 0.8]
    done = run("monte-carlo", BOD, *options, "--samples", "all.csv", "--json", "--progress")
    expected = pyident.monte_carlo(bod, 40, "bootstrap", seed=2, level=0.8)
    assert done.json["intervals"] == expected.intervals.to_dict("index")
    assert np.array_equal(read_csv("all.csv"), expected.samples)
    assert done.err.endswith("Monte Carlo: 40 of 40 (100%)\n")


def test_simulate_agrees_with_scipy(run):
    table = run("simulate", MONOD, "--at", "0:150:3", "--set", "Ks=15", "--csv", "-").table
    np.testing.assert_allclose(table[["S", "X"]], monod_states(0.5, 15, 0.37, 0.04), 1e-5, 1e-6)
    assert list(table) == ["S", "X", "growth"]


def test_simulate_takes_columns_tables_and_estimates(run, bod):
    rates = run(
        "simulate",
        EXAMPLES / "puromycin.toml",
        "--at",
        "conc=0.1,0.3",
        "--at",
        "treated=1",
        "--json",
    )
    assert rates.json["rate"] == pytest.approx([105, 157.5])
    Path("when.csv").write_text("Time\n2\n")
    (A, k), fitted = bod.estimates, run("simulate", BOD, "--fitted", "--at", "when.csv", "--json")
    assert fitted.json["demand"] == pytest.approx([A * (1 - math.exp(-2 * k))])
    assert len(run("simulate", BOD, "--at", "0:0.3:0.1", "--csv", "-").table) == 4

    changed = ["--set", "E=0", "--set", "Csat=9", "--only", "oxygen", "--only", "C4", "--json"]
    river = run("simulate", EXAMPLES / "river.toml", *changed).json
    assert river["oxygen"] == river["C4"]


def test_identify_works_at_the_starts_or_at_the_estimates(run, bod):
    assert run("identify", BOD).out == f"{pyident.identifiability(bod.problem)}\n"
    found = run("identify", BOD, "--fitted", "--at", "1,2,9", "--size", 2, "--json").json
    expected = pyident.identifiability(bod, at=[1, 2, 9])
    assert found["collinearity"] == expected.collinearity()
    assert found["ranking"] == expected.ranking
    assert sorted(found["best"]["parameters"]) == ["A", "k"]


def test_batch_gives_a_row_for_each_group(run):
    expected = pyident.fit_many(pyident.read_problem(THEOPHYLLINE), "Subject", assess=True)
    done = run("batch", THEOPHYLLINE, "--by", "Subject", "--assess", "--json", "--csv", "all.csv")
    assert done.json["estimates"]["9"] == dict(expected.estimates.loc[9])
    assert list(done.json["verdict"].values()) == list(expected.verdict)
    assert np.array_equal(read_csv("all.csv")[["ke", "ka", "Cl"]], expected.estimates)


def test_csv_holds_no_formula(run):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", "a;=2*2", "b\t=3*3", "c\r=4*4", "μ-plate"]
    table = {"=well": np.repeat(labels, 3), "x": [1, 2, 3] * 8, "y": [-2.1, -3.9, -6.2] * 8}
    problem = write_problem("y = a * x", table, "a = 1")
    pd.DataFrame(table).to_csv("table.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    assert run("batch", problem, "--by", "=well", "--csv", "out.csv").code == 0
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0].replace("'", "").split() for row in rows] == [
        x.split() for x in ("=well", *labels)
    ]
    for row in rows:
        assert not any(piece.startswith(tuple("=+-@")) for piece in re.split(r"[;\t\r\n]", row[0]))
    assert rows[-1][0] == "μ-plate"
    assert float(rows[1][1]) == pytest.approx(-28.5 / 14)


@pytest.mark.slow
def test_report_and_plot_write_their_files(run):
    run("init", "--example", "enzyme")
    assert run("report", "problem.toml", "--title", "<b>Mine", "--time-limit", 0).code == 0
    page = Path("problem.html").read_text()
    assert "&lt;b&gt;Mine" in page
    assert "212.68" in page
    assert run("simulate", "problem.toml", "--at", "0:1:0.1", "--plot", "curve.png").code == 0
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")


def test_a_petab_problem_works_as_a_problem_file(run):
    petab, file = pytest.importorskip("test_petab"), Path("problem.yaml")
    petab.turnover().save(Path.cwd())
    file.write_text(petab.INDEX)
    measured = {"time": [1, 2, 4], "measurement": [2.5, 2.4, 2.1]}
    for name, columns in petab.USUAL.items():
        rows = (
            pd.DataFrame(columns | measured) if name == "measurements" else pd.DataFrame([columns])
        )
        rows.to_csv(f"{name}.tsv", sep="\t", index=False)
    fit = pyident.fit(pyident.read_petab(file))
    assert run("fit", file, "--json").json["estimates"] == dict(fit.estimates)
    assert run("identify", file).out == f"{pyident.identifiability(fit.problem)}\n"
    assert run("simulate", file, "--json").json["y"] == pytest.approx(petab.exact([1, 2, 4]))
    assert "PEtab" in run("fit", file, "--data", "other.csv").err


@pytest.mark.parametrize(
    "command",
    [
        ["monte-carlo", BOD, "-n", 100, "--starts", 3],
        ["batch", THEOPHYLLINE, "--by", "Subject"],
        ["fit", BOD, "--starts", 20],
        ["profile", BOD],
    ],
)
def test_merged_shards_equal_one_run(command, run):
    for shard in (5, 1, 2, 4):
        assert run(*command, "--checkpoint", "parts", "--shard", f"{shard}/5")[:2] == (0, "")
    early = run(*command, "--checkpoint", "parts", "--merge")
    assert early.code == 2
    assert "Run shard 3 of 5" in early.err
    run(*command, "--checkpoint", "parts", "--shard", "3/5")
    assert run(*command, "--checkpoint", "parts", "--merge", "--json") == run(*command, "--json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.toml"], "absent.toml"),
        (["fit", "."], "cannot be read"),
        (["fit", EXAMPLES / "bod.csv"], "is a table"),
        (["fit", BOD, "--data", "absent.csv"], "absent.csv"),
        (["fit", BOD, "--method", "simplx"], "Did you mean 'simplex'"),
        (["fit", BOD, "--starts", 0], "starts must be"),
        (["fit", BOD, "--starts", "many"], "--starts"),
        (["fit", BOD, "--csv", "absent/out.csv"], "folder that exists"),
        (["fit", "problem.toml", "--csv", "data.csv"], "what this command reads"),
        (["report", "problem.toml", "-o", "problem.toml"], "what this command reads"),
        (["fit", BOD, "--csv", "-", "--json"], "both be printed"),
        (["fit", BOD, "--plot", "fit.doc"], r"\.png"),
        (["fitt", BOD], "fitt"),
        (["profile", BOD, "--parameter", "kk"], "Did you mean 'k'"),
        (["profile", BOD, "--level", 95], "level"),
        (["simulate", BOD, "--set", "k"], "name and a number"),
        (["simulate", BOD, "--set", "kk=1"], "Did you mean 'k'"),
        (["simulate", BOD, "--at", "soon"], "not a file, a list"),
        (["simulate", BOD, "--at", "0:1:0"], "must rise"),
        (["simulate", BOD, "--at", "1", "--at", "2"], "its own column"),
        (["simulate", THEOPHYLLINE, "--plot", "all.png"], "along one column"),
        (["batch", THEOPHYLLINE, "--by", "Subjet"], "Did you mean 'Subject'"),
        (["monte-carlo", BOD, "--shard", "1/2"], "need --checkpoint"),
        (["monte-carlo", BOD, "--shard", "0/2", "--checkpoint", "parts"], "K from 1 to N"),
        (["monte-carlo", BOD, "--merge", "--checkpoint", "parts"], "lacks 1,000 of 1,000"),
        (["monte-carlo", BOD, "--checkpoint", "data.csv"], "Not a directory"),
        (["monte-carlo", BOD, "--mpi", "--dask", "scheduler.json"], "not both"),
    ],
)
def test_a_mistake_is_a_sentence_and_exit_code_2(arguments, message, run):
    run("init", "--example", "enzyme")
    done = run(*arguments)
    assert (done.code, done.out) == (2, "")
    assert re.search(f"Error: .*{message}", done.err)


def test_a_missing_engine_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "needs dask[distributed]" in run("profile", BOD, "--dask", "scheduler.json").err


def test_fit_imports_only_what_it_needs_and_prints_on_an_ascii_terminal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = write_problem("y = μ * x", {"x": [1, 2, 3], "y": [2.1, 3.9, 6.2]}, '"μ" = 1')
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pyident", "fit", problem],
        env=ENVIRONMENT | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0
    assert "Verdict: reliable" in done.stdout
    imported = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.MULTILINE))
    assert "pandas" in imported
    assert not imported & {"matplotlib", "scipy.stats", "jinja2", "distributed", "mpi4py", "rich"}


def test_ctrl_c_says_how_to_resume(tmp_path):
    command = ["monte-carlo", MONOD, "-n", 10**7, "--workers", 1, "--checkpoint", tmp_path]
    with start_python("-m", "pyident", *command) as process:
        try:
            wait_for(lambda: stored_jobs(tmp_path), process)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert (process.returncode, out) == (130, "")
    assert err == f"Stopped. Run the same command again to resume from {tmp_path}.\n"


def test_the_manual_names_every_option():
    manual = (ROOT / "docs" / "command-line.md").read_text()
    for name, command in get_command(app).commands.items():
        options = [option for each in command.params for option in each.opts if "--" in option]
        assert [word for word in (f"pyident {name}", *options) if word not in manual] == []


SAVED = ROOT / "tests" / "fixtures" / "version_1"
ONE_FIT = ("fit", "report", "simulate", "profile", "identify", "monte-carlo")
WITHOUT_A_PROBLEM = (
    "bias calibration comparison curvature derived design hessian identifiability_of_matrix model "
    "prediction subset subsets table"
)


@pytest.mark.parametrize("command", [*ONE_FIT, "batch --by x"])
def test_a_saved_result_that_cannot_be_used_is_named(run, command):
    command = [*command.split(), *(["-o", "a.html"] if command == "report" else [])]
    for name in WITHOUT_A_PROBLEM.split():
        found = run(*command, SAVED / f"{name}.pyident")
        assert (found.code, found.out) == (2, "")
        assert "holds no problem, only a" in found.err
    if command[0] not in ("batch", "report"):
        found = run(*command, SAVED / "batch.pyident")
        assert (found.code, found.out) == (2, "")
        assert "a batch of 4 separate fits" in found.err


def test_what_is_left_out_of_a_saved_result_is_said(run):
    found = run("simulate", SAVED / "profile.pyident")
    assert found.out == run("simulate", SAVED / "fit.pyident").out
    assert "Only the fit in it is used" in found.err
    found = run("simulate", SAVED / "fit.pyident", "--data", EXAMPLES / "puromycin.csv")
    assert "the estimates in fit.pyident are not used" in found.err


def test_a_saved_batch_can_be_fitted_by_group_again(run):
    first = run("batch", THEOPHYLLINE, "--by", "Subject", "--json", "--save", "b.pyident").json
    assert run("batch", "b.pyident", "--by", "Subject", "--json").json == first


def test_select_gives_the_library_s_choice_and_a_fit_for_other_commands(run):
    found = run("select", MONOD, "--threshold", "3", "--json", "--save", "s.pyident").json
    expected = pyident.select(pyident.read_problem(MONOD), threshold=3)
    assert found["fixed"] == list(expected.fixed) != []
    assert found["estimates"] == expected.fit.estimates.to_dict()
    assert run("profile", "s.pyident", "--json").json["estimates"] == found["estimates"]


def test_dates_go_in_and_come_out(run):
    file = EXAMPLES / "epidemic" / "epidemic.toml"
    dated = run("simulate", file, "--at", "2020-02-15:2020-02-22:1wk", "--json").json
    plain = run("simulate", file, "--at", "1,8", "--json").json
    assert dated["date"] == plain["datetime"] == ["2020-02-15T00:00:00", "2020-02-22T00:00:00"]
    assert dated["cases"] == plain["cases"]


def test_a_clock_time_is_no_range(run):
    assert "looks like a clock time" in run("simulate", MONOD, "--at", "08:30:15").err
