"""Dask and MPI themselves, with worker processes on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from cases import EXAMPLES
from engines import CALLS, ENVIRONMENT, PATIENCE, Inline, assert_identical, stored_jobs, wait_for

import pyident
from pyident.cli import main

pytestmark = pytest.mark.slow
MONOD, THEOPHYLLINE = EXAMPLES / "monod.toml", EXAMPLES / "theophylline.toml"


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Without a dashboard the scheduler still serves HTTP, by default on every interface.
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as connection,
    ):
        yield connection


@pytest.mark.parametrize("name", CALLS)
def test_dask_gives_the_local_result(name, client, monod_fit):
    assert_identical(CALLS[name](monod_fit, executor=client), CALLS[name](monod_fit))


def test_dasks_own_executor_works_too(client, monod_fit):
    found = pyident.profile(monod_fit, executor=client.get_executor())
    assert_identical(found, pyident.profile(monod_fit))


def test_the_command_line_takes_an_address_or_a_scheduler_file(client, tmp_path, capsys):
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    printed = []
    for where in (
        [],
        ["--dask", client.scheduler.address],
        ["--dask", tmp_path / "scheduler.json"],
    ):
        before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        with pytest.raises(SystemExit, match="0"):
            main(list(map(str, ["batch", THEOPHYLLINE, "--by", "Subject", "--json", *where])))
        after = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        assert (after > before) == bool(where)
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] == printed[2]


def test_a_scheduler_that_does_not_answer_is_reported(capsys):
    dask = pytest.importorskip("dask", reason="Dask is not installed")
    with socket.socket() as own, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        own.bind(("127.0.0.1", 0))
        with pytest.raises(SystemExit, match="1"):
            main(["profile", str(MONOD), "--dask", f"tcp://127.0.0.1:{own.getsockname()[1]}"])
    assert "no Dask scheduler" in capsys.readouterr().err


def test_a_killed_dask_worker_changes_nothing(client, monod_fit, tmp_path):
    alive, killed = list(client.run(os.getpid).values()), []

    def kill_one(done, total):
        if 0 < done < total and not killed:
            killed.append(alive[0])
            os.kill(alive[0], signal.SIGKILL)

    where = {"executor": client, "checkpoint": tmp_path, "progress": kill_one}
    found = pyident.monte_carlo(monod_fit, 2000, **where)
    assert killed
    assert_identical(found, pyident.monte_carlo(monod_fit, 2000))


@pytest.fixture
def mpiexec():
    pytest.importorskip("mpi4py", reason="mpi4py is not installed")
    program = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if program is None:
        pytest.skip("the mpich wheel, which has mpiexec, is not installed")
    started = []

    def start(*arguments):
        command = [program, "-launcher", "fork", "-localhost", "127.0.0.1", "-n", 3, sys.executable]
        process = subprocess.Popen(
            list(map(str, [*command, *arguments])),
            env=ENVIRONMENT | {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        # mpiexec passes this on to its ranks.
        process.terminate()
        with suppress(ValueError):
            process.communicate(timeout=PATIENCE)


SCRIPT = """
from mpi4py.futures import MPICommExecutor

with MPICommExecutor() as pool:
    if pool is not None:
        import cases, engines, pyident

        fit = pyident.fit(cases.monod_problem())
        for name, call in engines.CALLS.items():
            engines.assert_identical(call(fit, executor=pool), call(fit))
        print(pool.num_workers, "workers agree")
"""


def test_an_mpi_pool_gives_the_local_result(mpiexec):
    out, err = mpiexec("-c", SCRIPT).communicate(timeout=PATIENCE)
    assert out == "2 workers agree\n", err


def test_a_run_under_mpiexec_survives_the_death_of_a_rank(mpiexec, tmp_path):
    psutil = pytest.importorskip("psutil")
    command = ["-m", "pyident", "monte-carlo", MONOD, "-n", 5000, "--checkpoint", tmp_path, "--mpi"]
    first = mpiexec(*command)
    wait_for(lambda: stored_jobs(tmp_path), first)
    ranks = psutil.Process(first.pid).children(recursive=True)
    next(rank for rank in ranks if rank.environ().get("PMI_RANK") == "2").kill()
    first.communicate(timeout=PATIENCE)
    assert first.returncode
    assert 0 < stored_jobs(tmp_path) < 5000

    second = mpiexec(*command, "--json")
    out, err = second.communicate(timeout=PATIENCE)
    assert (second.returncode, err) == (0, "")
    fit, idle = pyident.fit(pyident.read_problem(MONOD)), Inline()
    expected = pyident.monte_carlo(fit, 5000)
    assert json.loads(out)["stderr"] == dict(expected.stderr)
    assert_identical(pyident.monte_carlo(fit, 5000, checkpoint=tmp_path, executor=idle), expected)
    assert not idle.tasks


def test_a_mistake_under_mpiexec_is_said_once_and_ends_every_rank(mpiexec, tmp_path):
    process = mpiexec("-m", "pyident", "profile", tmp_path / "absent.toml", "--mpi")
    _, err = process.communicate(timeout=PATIENCE)
    assert (process.returncode, err.count("Error:")) == (2, 1)


def test_a_world_of_one_process_is_refused():
    pytest.importorskip("mpi4py", reason="mpi4py is not installed")
    command = [sys.executable, "-m", "pyident", "fit", str(MONOD), "--mpi"]
    local = ENVIRONMENT | {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
    done = subprocess.run(command, env=local, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, "a world of one process" in done.stderr) == (2, True)
