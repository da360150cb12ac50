"""Workbook types that no dependency can write. Each file holds 48 made-up hours in typed cells."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from reserve_learning.reading.read_series import read_series


@pytest.mark.parametrize("suffix", ["xls", "xlsb", "ods"])
def test_other_workbook_types(suffix):
    frame = read_series(Path(__file__).parent / "workbooks" / f"load.{suffix}", "UTC")
    assert list(frame.index) == list(pd.date_range("2024-01-13", periods=48, freq="h", tz="UTC"))
    assert frame["load"].tolist() == pytest.approx(1.234 + np.arange(48))
