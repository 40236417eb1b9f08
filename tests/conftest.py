import pytest
from cases import monod_problem

import pyident
from pyident.execution.workers import default_workers


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """The whole suite runs on up to four processes, unless -n or some paths are given."""
    option, is_worker = config.option, hasattr(config, "workerinput")
    undecided = getattr(option, "numprocesses", 0) is None and not option.usepdb
    if undecided and not option.file_or_dir and not is_worker:
        option.numprocesses, option.maxprocesses, option.dist = "auto", 4, "loadfile"
    return (yield)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    return default_workers()


@pytest.fixture(scope="session")
def monod_fit():
    return pyident.fit(monod_problem())
