"""Two workers against two threads, and how many cores one driver could feed.

The estimate takes the driver's load as chunks a second × the cost of a chunk, plus jobs a second ×
the cost of a job. One machine cannot show what a network and a shared file system add.
"""

import json
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

from timing import Row, duration, require, take_turns

import pyident
from pyident.execution import pacing

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
REFITS = 30_000
ROUNDS = 3
TINY_CHUNKS = 200
QUICK_JOBS = 1_000_000
CORES = 1000


def measure(executor: Any) -> dict[str, float]:
    """Times in seconds, on workers that have already started and compiled the models."""
    monod, quick = (
        pyident.fit(pyident.read_problem(EXAMPLES / f"{name}.toml"))
        for name in ("monod", "puromycin")
    )

    def stored(fit: pyident.Fit, n: int) -> pyident.MonteCarlo:
        with tempfile.TemporaryDirectory() as directory:
            return pyident.monte_carlo(
                fit, n, executor=executor, checkpoint=directory, progress=False
            )

    for fit in (monod, quick):
        local = pyident.monte_carlo(fit, 3000, progress=False)
        require(stored(fit, 3000).samples.equals(local.samples), "the workers' refits differ")
    times = take_turns(
        {
            "threads": lambda: pyident.monte_carlo(monod, REFITS, workers=2, progress=False),
            "workers": lambda: stored(monod, REFITS),
        },
        ROUNDS,
    )
    # The whole time for chunks of one tiny job is an upper limit on the driver's part of it.
    with mock.patch.object(pacing, "_GROWTH", 1):
        tiny = take_turns({"all": lambda: stored(quick, TINY_CHUNKS)}, ROUNDS)["all"]
    began = time.process_time()
    stored(quick, QUICK_JOBS)
    return times | {"chunk": tiny / TINY_CHUNKS, "job": (time.process_time() - began) / QUICK_JOBS}


def rows(engine: str, times: dict[str, float]) -> Iterator[Row]:
    threads, workers, chunk, job = (times[key] for key in ("threads", "workers", "chunk", "job"))
    yield Row(
        f"{REFITS:,} Monod refits, 2 workers of {engine}, checkpointed",
        "2 threads",
        100 * threads / workers,
        85,
        unit="%",
        detail=f"{duration(workers)} / {duration(threads)}",
    )
    yield Row(
        f"One chunk through {engine} and onto disk",
        "",
        1e3 * chunk,
        unit=" ms",
        detail=f"and {duration(job)} a job",
    )

    def spare(cores: int) -> float:
        """The share of the driver's time that the chunks leave for the jobs."""
        return 1 - chunk * cores / pacing.chunk_seconds(cores, 0)

    refit = 2 * threads / REFITS
    saturating = next(cores for cores in count(1) if cores * job / refit >= spare(cores))
    detail = f"the cost of a chunk alone saturates it before {CORES:,} cores"
    if spare(CORES) > 0:
        detail = (
            f"{CORES:,} cores stay busy with fits of {duration(CORES * job / spare(CORES))} or more"
        )
    work = f"Monod refits of {duration(refit)} saturate the driver of {engine} (estimate)"
    yield Row(work, "", saturating, unit=" cores", detail=detail)


def run() -> Iterator[Row]:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield from rows("a process pool", measure(pool))
    if find_spec("distributed"):
        from distributed import Client, LocalCluster

        # The scheduler is in this process, so its time counts as the driver's.
        quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_kwargs=quiet
            ) as cluster,
            Client(cluster) as client,
        ):
            times = measure(client)
        yield from rows("Dask", times)
    if find_spec("mpi4py") and (
        mpiexec := shutil.which("mpiexec", path=Path(sys.executable).parent)
    ):
        command = [mpiexec, "-localhost", "127.0.0.1", "-n", "3", sys.executable, __file__]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=1800)
        yield from rows("MPI", json.loads(done.stdout))


if __name__ == "__main__":
    from mpi4py.futures import MPICommExecutor

    with MPICommExecutor() as ranks:
        if ranks is not None:
            print(json.dumps(measure(ranks)))
