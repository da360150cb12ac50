"""The text of the files that are written."""

import csv
import os
import sys

import numpy as np
import pandas as pd
import pytest

from reserve_learning.outputs import write_csv, write_file


def test_times_are_whole_seconds_in_utc_and_a_missing_one_is_blank(tmp_path):
    times = pd.DatetimeIndex(["2021-03-28 03:00:00.7", None], tz="Europe/Brussels")
    table = pd.DataFrame({"time": times, "mw": [1, 2]})
    for given in (table, table.astype(object)):
        write_csv(tmp_path / "table.csv", given)
        assert (tmp_path / "table.csv").read_text() == "time,mw\n2021-03-28T01:00:00Z,1\n,2\n"


def test_numbers_are_written_as_pandas_writes_them(tmp_path):
    values = [1.0, 0.1 + 0.2, 0.0, -0.0, np.nan, np.inf, 1e-5, 1e16, 1.0, -123456789.125]
    table = pd.DataFrame({"mw": values, "single": np.float32(values), "count": range(10)})
    table["nullable"] = table["mw"].astype("Float64")
    for rows in (table, table[:0], table[["mw"]]):
        write_csv(tmp_path / "table.csv", rows)
        assert (tmp_path / "table.csv").read_text() == rows.to_csv(index=False, lineterminator="\n")


def test_any_text_is_quoted_so_that_it_is_read_back(tmp_path):
    names = ["a,b", 'say "no"', "two\nlines", "old\rmac", " space ", "北", "=1+1", None]
    table = pd.DataFrame(
        {"zone, name": names, "mixed": [1, True, 1.0, "1", None, np.nan, -2, "-x"]}
    )
    table["kind"] = table["zone, name"].astype("category")
    write_csv(tmp_path / "table.csv", table)
    with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    zones, mixed, kinds = map(list, zip(*rows, strict=True))
    assert header == list(table.columns)
    assert zones == kinds == [*names[:6], "'=1+1", ""]
    assert mixed == ["1", "True", "1.0", "1", "", "", "-2", "'-x"]


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_next_write_clears_the_draft_of_a_killed_run_and_no_other(tmp_path, monkeypatch):
    (tmp_path / "download.part").touch()
    if (child := os.fork()) == 0:
        os.fsync = lambda _: os._exit(9)
        write_file(tmp_path / "a.csv", "lost")
    os.waitpid(child, 0)
    assert len(list(tmp_path.glob(".*.part"))) == 1

    drafts = []

    def meanwhile(_):  # another run writes to the folder, while this one's draft is open
        monkeypatch.undo()
        write_file(tmp_path / "other.csv", "other")
        drafts.extend(each.read_bytes() for each in tmp_path.glob(".*.part"))

    monkeypatch.setattr(os, "fsync", meanwhile)
    write_file(tmp_path / "b.csv", "kept")
    assert drafts == [b"kept"]
    assert {each.name for each in tmp_path.iterdir()} == {"b.csv", "download.part", "other.csv"}
