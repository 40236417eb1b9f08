"""Checkpoints in version 1 of the format must resume in every release. Never write them again."""

import shutil

import pandas as pd
import pytest
from cases import ROOT
from engines import Inline, stored_jobs
from released_calls import CALLS

FIXTURES = ROOT / "tests" / "fixtures" / "version_1" / "checkpoints"


@pytest.mark.parametrize("name", CALLS)
def test_only_the_missing_half_is_computed_and_the_result_is_whole(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    kept, executor = stored_jobs(folder), Inline()
    with pytest.warns(UserWarning, match="begun by pyident 0.1.0, so the last digits may differ"):
        resumed = CALLS[name](checkpoint=folder, executor=executor)
    assert executor.jobs == kept
    pd.testing.assert_frame_equal(resumed.to_frame(), CALLS[name]().to_frame(), rtol=1e-4)
