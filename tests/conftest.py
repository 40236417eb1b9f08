import pytest
from cases import monod_problem

import pyident


@pytest.fixture(scope="session")
def monod_fit():
    return pyident.fit(monod_problem())
