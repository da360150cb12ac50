"""The text of the files that are written."""

import numpy as np
import pandas as pd

from reserve_learning.outputs import write_csv


def test_times_are_whole_seconds_in_utc_and_a_missing_one_is_blank(tmp_path):
    times = pd.DatetimeIndex(["2021-03-28 03:00:00.7", None], tz="Europe/Brussels")
    write_csv(tmp_path / "table.csv", pd.DataFrame({"time": times, "mw": [1, 2]}))
    assert (tmp_path / "table.csv").read_text() == "time,mw\n2021-03-28T01:00:00Z,1\n,2\n"


def test_numbers_are_written_as_pandas_writes_them(tmp_path):
    values = [1.0, 0.1 + 0.2, 0.0, -0.0, np.nan, np.inf, 1e-5, 1e16, 1.0, -123456789.125]
    table = pd.DataFrame({"mw": values, "single": np.float32(values), "count": range(10)})
    table["nullable"] = table["mw"].astype("Float64")
    for rows in (table, table[:0], table[["mw"]]):
        write_csv(tmp_path / "table.csv", rows)
        assert (tmp_path / "table.csv").read_text() == rows.to_csv(index=False, lineterminator="\n")
