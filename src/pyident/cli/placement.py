"""Where a command's long call runs: here, on Dask, under mpiexec, or as a shard of a job array."""

import os
import re
import signal
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from pyident.cli.messages import say
from pyident.cli.options import Workers
from pyident.errors import PyidentError
from pyident.execution.endings import BrokenOff


@dataclass
class Placement:
    workers: Workers = None
    progress: Annotated[
        bool | None,
        Option("--progress/--no-progress", help="Show progress even in a log, or never."),
    ] = None
    checkpoint: Annotated[
        Path | None, Option(metavar="DIR", help="Keep finished work here, and resume from it.")
    ] = None
    dask: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler, or scheduler file.")
    ] = None
    mpi: Annotated[
        bool, Option("--mpi", help="Use the ranks that mpiexec or srun has started.")
    ] = False
    shard: Annotated[
        str | None, Option(metavar="K/N", help="Compute only part K of N, into the checkpoint.")
    ] = None
    merge: Annotated[
        bool, Option("--merge", help="Give the result from the shards in the checkpoint.")
    ] = False

    @contextmanager
    def entered(self) -> Iterator[dict[str, Any]]:
        """Gives the keywords for the long call. Of several MPI ranks, only the first gets here."""
        if self.dask is not None and self.mpi:
            raise PyidentError("Give --dask or --mpi, not both.")
        with self._executor() as executor:
            try:
                yield {
                    "workers": self.workers,
                    "progress": self.progress,
                    "executor": executor,
                    "checkpoint": self._checkpoint(),
                }
            except KeyboardInterrupt:
                if self.checkpoint:
                    say(f"Stopped. Run the same command again to resume from {self.checkpoint}.")
                raise

    def for_first_fit(self, where: dict[str, Any], starts: str | None) -> dict[str, Any]:
        """The keywords for the fit before an analysis. Its starts have their own checkpoint."""
        if starts in (None, "1"):
            return {"workers": self.workers}
        return where | {"checkpoint": self.checkpoint and self.checkpoint / "starts"}

    def _checkpoint(self) -> object:
        from pyident.execution.checkpoint import Merge, Shard

        if self.shard is None and not self.merge:
            return self.checkpoint
        if self.checkpoint is None:
            raise PyidentError("--shard and --merge need --checkpoint DIR, the same for them all.")
        if self.shard is None:
            return Merge(self.checkpoint)
        if self.merge:
            raise PyidentError("Give --merge without --shard, once every shard has finished.")
        match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", self.shard)
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise PyidentError(f"--shard '{self.shard}' must be K/N, with K from 1 to N: 3/10.")
        return Shard(self.checkpoint, int(match[1]), int(match[2]))

    def _executor(self) -> AbstractContextManager[Any]:
        if self.mpi:
            return _mpi_pool()
        if self.shard is None and "1" in map(os.environ.get, ("PMI_RANK", "OMPI_COMM_WORLD_RANK")):
            warnings.warn("Each rank does all of the work. To share it, add --mpi.", stacklevel=1)
        return nullcontext() if self.dask is None else _dask_client(self.dask)


def _import(module: str, option: str, package: str) -> Any:
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second without an MPI library
        reason = str(error).partition("\n")[0]
        raise PyidentError(f"{option} needs {package}: {reason}. Install it.") from None


@contextmanager
def _mpi_pool() -> Iterator[Any]:
    # NumPy, which is not yet imported, would start a thread for each core in each rank.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    package = "mpi4py and an MPI library"
    world = _import("mpi4py.MPI", "--mpi", package).COMM_WORLD
    if world.size == 1:
        raise PyidentError(
            "--mpi finds a world of one process, so each task would do all of the work. Start it "
            "with the mpiexec of mpi4py's own MPI library, or with srun --mpi=pmix. To work alone, "
            "leave out --mpi."
        )
    if world.rank:
        # Ctrl-C reaches every rank, and only the first has something to say.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    with _import("mpi4py.futures", "--mpi", package).MPICommExecutor() as pool:
        if pool is not None:
            yield pool
            return
    raise SystemExit(0)


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    distributed = _import("distributed", "--dask", "dask[distributed]")
    is_file = os.path.isfile(address)
    if not is_file and not re.search(r":\d+/?$", address):
        raise PyidentError(
            f"--dask '{address}' is neither a scheduler file nor an address like tcp://node:8786."
        )
    try:
        target = {"scheduler_file" if is_file else "address": address}
        client = distributed.Client(**target, set_as_default=False)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise BrokenOff(
            f"There is no Dask scheduler at {address}: {error}. Check the address."
        ) from None
    with client:
        if not client.nthreads():
            say("Waiting for Dask workers.")
        yield client
