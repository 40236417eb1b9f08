"""A checkpoint keeps finished work, resumes to the same bits, and refuses other runs."""

import json
import resource
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from cases import EXAMPLES, rate_problem, rate_sets
from engines import (
    CALLS,
    PATIENCE,
    Inline,
    assert_identical,
    chunk_files,
    start_python,
    stored_jobs,
    wait_for,
)

import pyident
from pyident import Noise, PyidentError, Solver


@pytest.fixture(scope="module")
def fit():
    return pyident.fit(rate_problem())


@pytest.mark.parametrize("name", CALLS)
def test_a_rerun_computes_only_what_is_missing(name, monod_fit, tmp_path):
    call, directory = CALLS[name], tmp_path / "new" / "run"
    expected = call(monod_fit)
    assert_identical(call(monod_fit, checkpoint=directory, workers=2), expected)
    total = stored_jobs(directory)
    assert_identical(
        call(monod_fit, checkpoint=str(directory), executor=(idle := Inline())), expected
    )
    assert not idle.tasks

    for file in chunk_files(directory)[::2]:
        file.unlink()
    missing = total - stored_jobs(directory)
    assert_identical(call(monod_fit, checkpoint=directory, executor=(other := Inline())), expected)
    assert other.jobs == missing > 0


def flip_a_bit(content):
    return content[:300] + bytes([content[300] ^ 1]) + content[301:]


@pytest.mark.parametrize("damage", [lambda c: c[: len(c) // 2], lambda c: b"", flip_a_bit])
def test_damaged_files_are_computed_again(damage, fit, tmp_path):
    expected = pyident.monte_carlo(fit, 300, checkpoint=tmp_path)
    last, manifest = chunk_files(tmp_path)[-1], tmp_path / "checkpoint.json"
    last.write_bytes(damage(last.read_bytes()))
    manifest.write_bytes(manifest.read_bytes()[:40])
    (tmp_path / ".chunk-000000000-000000300.npz.1234.tmp").write_text("left by a killed process")
    found = pyident.monte_carlo(fit, 300, checkpoint=tmp_path, executor=(executor := Inline()))
    assert_identical(found, expected)
    assert executor.jobs == 300 - int(last.stem.split("-")[1])
    assert json.loads(manifest.read_text())["jobs"] == 300


def test_a_chunk_under_another_name_is_not_believed(fit, tmp_path):
    expected = pyident.monte_carlo(fit, 300, checkpoint=tmp_path, workers=1)
    shutil.copy(*chunk_files(tmp_path)[:2])
    assert_identical(pyident.monte_carlo(fit, 300, checkpoint=tmp_path), expected)


def refit(seed=0, **changes):
    return pyident.fit(rate_problem(seed).replace(**changes))


@pytest.mark.parametrize(
    ("call", "difference"),
    [
        (lambda f, **w: pyident.monte_carlo(f, 50, seed=1, **w), r"in the seed\."),
        (lambda f, **w: pyident.monte_carlo(f, 51, **w), r"in the number of jobs\."),
        (lambda f, **w: pyident.monte_carlo(f, 50, "bootstrap", **w), r"in the method\."),
        (lambda f, **w: pyident.monte_carlo(refit(1), 50, **w), "data"),
        (lambda f, **w: pyident.monte_carlo(refit(noise=Noise(sd=2)), 50, **w), "noise"),
        (lambda f, **w: pyident.monte_carlo(refit(solver=Solver(rtol=1e-6)), 50, **w), "solver"),
        (lambda f, **w: pyident.monte_carlo(pyident.evaluate(f.problem), 50, **w), "estimate"),
        (
            lambda f, **w: pyident.monte_carlo(
                refit(model="rate = Vm * conc / (2*K + conc)"), 50, **w
            ),
            "model",
        ),
        (lambda f, **w: pyident.fit(f.problem, starts=50, **w), r"in the kind of analysis\."),
    ],
)
def test_another_run_is_refused_and_changes_nothing(call, difference, fit, tmp_path):
    pyident.monte_carlo(fit, 50, checkpoint=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(PyidentError, match=f"different run.*{difference}"):
        call(fit, checkpoint=tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before

    (tmp_path / "checkpoint.json").unlink()
    with pytest.raises(PyidentError, match=r"different run: chunk-"):
        call(fit, checkpoint=tmp_path)


def test_each_call_tells_its_own_arguments_apart(fit, tmp_path):
    rates, changed = rate_sets(30), rate_sets(30)
    changed[17, 3] += 1e-9
    problem = fit.problem
    pairs = [
        (
            pyident.fit_many,
            problem,
            {"observations": {"rate": rates}},
            {"observations": {"rate": changed}},
        ),
        (pyident.fit_many, problem, {"observations": {"rate": rates}}, {"assess": True}),
        (pyident.fit, problem, {"starts": 5}, {"seed": 1}),
        (pyident.fit, problem, {"starts": 5}, {"method": "simplex"}),
        (pyident.profile, fit, {}, {"level": 0.9}),
        (pyident.profile, fit, {"parameters": ["K"]}, {"parameters": ["Vm"]}),
    ]
    for k, (call, subject, first, change) in enumerate(pairs):
        call(subject, **first, checkpoint=tmp_path / str(k))
        with pytest.raises(PyidentError, match="different run"):
            call(subject, **first | change, checkpoint=tmp_path / str(k))


def test_a_renamed_file_and_a_new_comment_are_the_same_problem(tmp_path):
    problem = pyident.read_problem(EXAMPLES / "theophylline.toml")
    expected = pyident.fit_many(problem, "Subject", checkpoint=tmp_path / "run")
    moved = problem.replace(
        data=shutil.copy(EXAMPLES / "theophylline.csv", tmp_path / "copy.csv"),
        model=problem.model.text + "\n# one compartment",
    )
    found = pyident.fit_many(
        moved, "Subject", checkpoint=tmp_path / "run", executor=(idle := Inline())
    )
    assert_identical(found, expected)
    assert not idle.tasks


def test_a_black_box_stays_on_its_thread_and_is_known_by_its_answers(tmp_path):
    threads, gain = set(), 1

    def rate(conc, Vm, K):
        threads.add(threading.get_ident())
        return gain * Vm * conc / (K + conc)

    problem = rate_problem().replace(model=pyident.Model.from_black_box(rate, outputs="rate"))
    sets = {"observations": {"rate": rate_sets(40)}, "workers": 2}
    found = pyident.fit_many(problem, **sets, checkpoint=tmp_path)
    assert_identical(found, pyident.fit_many(problem, **sets))
    assert threads == {threading.get_ident()}
    gain = 2
    with pytest.raises(PyidentError, match="answer of the black box"):
        pyident.fit_many(problem, **sets, checkpoint=tmp_path)


def test_runs_that_share_a_directory_need_no_locks(fit, tmp_path):
    def run(workers):
        return pyident.monte_carlo(fit, 5000, workers=workers, checkpoint=tmp_path)

    with ThreadPoolExecutor(3) as drivers:
        results = [*drivers.map(run, (1, 2, 3)), run(1)]
    for found in results:
        assert_identical(found, pyident.monte_carlo(fit, 5000))


def test_a_failed_write_leaves_earlier_chunks_whole(fit, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(PyidentError, match=r"cannot be written: File too large.*whole"):
            pyident.monte_carlo(fit, 20_000, checkpoint=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.glob(".*"))
    kept = stored_jobs(tmp_path)
    found = pyident.monte_carlo(fit, 20_000, checkpoint=tmp_path, executor=(executor := Inline()))
    assert 0 < kept == 20_000 - executor.jobs
    assert_identical(found, pyident.monte_carlo(fit, 20_000))


def test_unusable_paths_are_explained(fit, tmp_path):
    (tmp_path / "file").write_text("notes")
    for path in (tmp_path / "file", tmp_path / "file" / "run", True, ""):
        with pytest.raises(PyidentError, match=r"checkpoint.*directory"):
            pyident.profile(fit, checkpoint=path)
    (tmp_path / "checkpoint.json").write_text('{"epoch": 3}')
    with pytest.raises(PyidentError, match="not written by pyident"):
        pyident.profile(fit, checkpoint=tmp_path)


DRIVER = """
import sys, time, pyident

def linger(done, total):  # so that the signal finds the run unfinished on any machine
    if done > 20:
        print(flush=True)
        for _ in range(100):
            time.sleep(0.01)

fit = pyident.fit(pyident.read_problem(sys.argv[2]))
pyident.monte_carlo(fit, 20_000, workers=1, checkpoint=sys.argv[1], progress=linger)
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_the_driver_and_the_rerun_resumes(number, tmp_path):
    fit = pyident.fit(pyident.read_problem(EXAMPLES / "bod.toml"))
    with start_python("-c", DRIVER, tmp_path, EXAMPLES / "bod.toml") as driver:
        assert driver.stdout.readline(), driver.stderr.read()
        driver.send_signal(number)
        driver.communicate(timeout=PATIENCE)
    assert driver.returncode == -number
    kept = stored_jobs(tmp_path)
    found = pyident.monte_carlo(fit, 20_000, checkpoint=tmp_path, executor=(rest := Inline()))
    assert 20 < kept == 20_000 - rest.jobs < 20_000
    assert_identical(found, pyident.monte_carlo(fit, 20_000))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_the_hosts_handler_stays_and_every_finished_chunk_is_stored(number, fit, tmp_path):
    class Stop(Exception):
        pass

    def handler(*_):
        raise Stop

    def interrupt(done, total):
        assert signal.getsignal(number) is handler
        if done:
            signal.raise_signal(number)

    before = signal.signal(number, handler)
    try:
        with pytest.raises(Stop):
            pyident.monte_carlo(
                fit, 5000, checkpoint=tmp_path, executor=(executor := Inline()), progress=interrupt
            )
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)
    assert stored_jobs(tmp_path) == executor.jobs > 1


def test_the_default_handler_comes_back(fit, tmp_path):
    pyident.monte_carlo(fit, 50, checkpoint=tmp_path)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_ctrl_c_stops_the_threads_in_the_middle_of_a_fit(tmp_path):
    # Each evaluation takes its millions of steps, so these fits would run for hours.
    model = "dx/dt = w * y\ndy/dt = -w * x\nx(0) = 1\ny(0) = 0"
    data, solver = {"t": [1e9, 2e9], "x": [0, 1]}, Solver("explicit", max_steps=10**12)
    problem, calls = pyident.Problem(model, data, {"w": 1}, solver=solver), []

    def interrupt(done, total):
        calls.append(done)
        if len(calls) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pyident.fit(problem, starts=4, checkpoint=tmp_path, progress=interrupt)
    wait_for(lambda: not any(t.name.startswith("pyident") for t in threading.enumerate()))
    assert not chunk_files(tmp_path)


@pytest.mark.parametrize("call", [pyident.profile, lambda f, **w: pyident.monte_carlo(f, 50, **w)])
def test_an_estimate_with_other_last_digits_resumes(call, fit, tmp_path):
    first, executor = call(fit, checkpoint=tmp_path), Inline()
    nearby = pyident.evaluate(fit.problem, fit.estimates + 1e-5 * fit.stderr)
    again = call(nearby, checkpoint=tmp_path, executor=executor)
    assert not executor.jobs
    assert again.to_frame().iloc[:, -2:].equals(first.to_frame().iloc[:, -2:])


def test_a_later_format_is_refused(fit, tmp_path):
    pyident.monte_carlo(fit, 50, checkpoint=tmp_path)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 2}))
    with pytest.raises(PyidentError, match="Upgrade pyident"):
        pyident.monte_carlo(fit, 50, checkpoint=tmp_path)


def test_refits_that_the_first_release_got_wrong_are_computed_again(tmp_path):
    prior = {"Vm": 200, "K": pyident.Parameter(0.1, prior=(0.06, 0.01))}
    fit = pyident.fit(rate_problem(parameters=prior))
    right, manifest = (
        pyident.monte_carlo(fit, 20, checkpoint=tmp_path),
        tmp_path / "checkpoint.json",
    )
    content = json.loads(manifest.read_text())
    content["identity"]["version of pyident"] = content["identity"].pop("redrawing of the priors")
    manifest.write_text(json.dumps(content))
    with pytest.warns(UserWarning, match="computed again"):
        assert pyident.monte_carlo(fit, 20, checkpoint=tmp_path).samples.equals(right.samples)
    assert stored_jobs(tmp_path / "corrected") == 20
