"""The text of the files that are written."""

import pandas as pd

from reserve_learning.outputs import write_csv


def test_times_are_whole_seconds_in_utc_and_a_missing_one_is_blank(tmp_path):
    times = pd.DatetimeIndex(["2021-03-28 03:00:00.7", None], tz="Europe/Brussels")
    write_csv(tmp_path / "table.csv", pd.DataFrame({"time": times, "mw": [1, 2]}))
    assert (tmp_path / "table.csv").read_text() == "time,mw\n2021-03-28T01:00:00Z,1\n,2\n"
