"""Globs, archives, workbooks, Parquet and limits."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from reserve_learning.errors import InputError
from reserve_learning.reading.options import LIMITS
from reserve_learning.reading.read_series import read_series

A, B, C = (f"2024-01-15T0{hour}:00Z" for hour in range(3))
CLEAN = f"time,load\n{A},1\n{B},2\n".encode()


def zipped(members):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return archive.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


PACKED = {
    "a.csv.gz": gzip.compress(CLEAN),
    "a.csv.bz2": bz2.compress(CLEAN),
    "a.csv.xz": lzma.compress(CLEAN),
    "a.zip": zipped(
        {
            "a.csv": CLEAN,
            "__MACOSX/._a.csv": b"\0",
            "terms.pdf": b"%PDF",
            "README.txt": "Use it, freely\nBut cite us, please\n",
        }
    ),
    "nested.zip": zipped({"inner.zip": zipped({"a.CSV": CLEAN})}),
    "book.zip": zipped({"a.xlsx": workbook(a=[["time", "load"], [A, 1], [B, 2]])}),
    "text.xls": CLEAN,
    "files [2024]/a [1].csv": CLEAN,
}


@pytest.mark.parametrize("name", PACKED)
def test_a_file_is_known_by_its_content(write, name):
    assert read_series(write(PACKED[name], name))["load"].tolist() == [1, 2]


def test_a_glob_a_folder_and_a_list_join_files(write):
    first = write(f"time,load,wind\n{A},1,5\n{B},2,\n", "in [1]/a.csv")
    second = write(f"Wind;Time;LOAD\n6;{B};2\n7,5;{C};3\n", "in [1]/b.csv")
    write("", "in [1]/failed.csv")
    for path in (first.parent / "*.csv", first.parent, [first, str(second)]):
        frame = read_series(path)
        assert frame.to_dict("list") == {"load": [1, 2, 3], "wind": [5, 6, 7.5]}
    assert "failed.csv: is empty" in " ".join(read_series(first.parent).attrs["notes"])


def test_files_settle_each_others_dates(write):
    write("time,load\n01/12/2024 05:00,1\n", "a.csv")
    folder = write("time,load\n01/13/2024 05:00,2\n", "b.csv").parent
    assert list(read_series(folder, "UTC").index.day) == [12, 13]


def test_overlapping_files_that_differ_need_duplicates(write):
    write(f"time,load\n{A},1\n{B},2\n", "9.csv")
    folder = write(f"time,load\n{B},20\n{C},30\n", "10.csv").parent
    with pytest.raises(
        InputError, match=r"9\.csv, line 3 and .*10\.csv, line 2.*data\.duplicates="
    ):
        read_series(folder)
    assert read_series(folder, duplicates="first")["load"].tolist() == [1, 2, 30]
    frame = read_series(folder, duplicates="last")
    assert frame["load"].tolist() == [1, 20, 30]
    assert "at 1 time they differed" in frame.attrs["notes"][-1]


def test_duplicates_follow_the_time_of_publication(read):
    content = f"issued,time,load\n2024-01-14T12:00Z,{A},2\n2024-01-13T12:00Z,{A},1\n"
    assert read(content, duplicates="last")["load"].tolist() == [2]


def test_a_workbook_keeps_its_numbers_and_times(write):
    rows = [
        ["Load report"],
        [],
        [None, "time", "load", "mixed"],
        [None, datetime(2024, 1, 15), 1.234, "1.200,5"],
        [None, datetime(2024, 1, 15, 0, 59, 59, 999000), "#N/A", 2.125],
        [None, "Total", 1.234],
    ]
    frame = read_series(write(workbook(cover=[["Terms of use"]], data=rows), "a.xlsx"), "UTC")
    assert list(frame.index) == [pd.Timestamp(A), pd.Timestamp(B)]
    np.testing.assert_array_equal(frame, [[1.234, 1200.5], [np.nan, 2.125]])


def test_a_workbook_with_dates_and_times_apart(write):
    day = date(2024, 1, 15)
    rows = [["Date", "Time", "load"], [day, time(23), 1], [day, timedelta(hours=24), 2]]
    assert list(read_series(write(workbook(a=rows), "a.xlsx"), "UTC").index.hour) == [22, 23]


def test_sheets_continue_each_other_or_name_series(write):
    head = ["time", "load"]
    years = write(workbook(one=[head, [A, 1]], two=[head, [B, 2]]), "years.xlsx")
    zones = write(
        workbook(north=[head, [A, 1], [B, 2]], south=[head, [A, 3], [B, 4]]), "zones.xlsx"
    )
    assert read_series(years).to_dict("list") == {"load": [1, 2]}
    assert read_series(zones).to_dict("list") == {"north": [1, 2], "south": [3, 4]}
    assert read_series(zones, sheet="South").to_dict("list") == {"load": [3, 4]}
    with pytest.raises(InputError, match="Unknown sheet 'west'"):
        read_series(zones, sheet="west")


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", None])
@pytest.mark.parametrize("as_index", [True, False])
def test_parquet(tmp_path, zone, as_index):
    times = pd.date_range("2024-10-26 23:00", periods=4, freq="h", tz="UTC")
    frame = pd.DataFrame({"load": [1.234, np.nan, 3, 4], "wind": [1, 2, 3, 4]})
    frame.index = (
        times.tz_convert(zone) if zone else times.tz_convert("Europe/Berlin").tz_localize(None)
    )
    (frame if as_index else frame.reset_index()).to_parquet(tmp_path / "a.parquet")
    result = read_series(tmp_path / "a.parquet", None if zone else "Europe/Berlin")
    assert list(result.index) == list(times)
    np.testing.assert_array_equal(result, frame)
    assert result.attrs.get("timezone", "UTC") == (zone or "Europe/Berlin")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.zip", zipped({"a.csv": CLEAN})[:-30], "damaged or cut off"),
        ("a.gz", gzip.compress(CLEAN)[:-12], "damaged or cut off"),
        ("a.zip", zipped({}), "holds no CSV"),
        (
            "a.zip",
            zipped({"a.zip": zipped({"a.zip": zipped({"a.zip": zipped({"a.csv": CLEAN})})})}),
            "nested too deeply",
        ),
        ("a.xlsx", workbook(a=[["time", "load"], [A, 1]])[:900], "damaged or cut off"),
        ("a.xlsx", workbook(a=[]), "is empty"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(600), "damaged or locked"),
        ("a.parquet", b"PAR1 and no more", "damaged Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_container_is_refused(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read_series(write(content, name))


def test_a_missing_path_is_refused(tmp_path, write):
    with pytest.raises(InputError, match="it is empty"):
        read_series(tmp_path)
    with pytest.raises(InputError, match="no file matches"):
        read_series(tmp_path / "*.csv")
    write(CLEAN, "actual.csv")
    with pytest.raises(InputError, match=r"no such file\. Did you mean .*actual\.csv"):
        read_series(tmp_path / "actuals.csv")
    with pytest.raises(InputError, match="Expected a file"):
        read_series(None)


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_an_archive_that_swells_is_refused(write, pack):
    with pytest.raises(InputError, match="200 times its size"):
        read_series(write(pack(bytes(65 * 2**20)), "a.zip"))


def test_a_stray_cell_far_out_is_refused(write):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "time", 1
    book.save(path := write("", "a.xlsx"))
    with pytest.raises(InputError, match="spreadsheet cells are too many"):
        read_series(path)


@pytest.mark.parametrize("what", ["bytes", "rows", "columns", "series", "values"])
def test_limits(read, monkeypatch, what):
    monkeypatch.setitem(LIMITS, what, 1)
    with pytest.raises(InputError, match=f"{what} are too many; the limit is 1"):
        read(f"time,load,wind\n{A},1,2\n{B},3,4\n")
