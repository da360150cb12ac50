"""Text files: encodings, separators, titles, numbers and damage."""

import numpy as np
import pandas as pd
import pytest

from reserve_learning.errors import InputError
from reserve_learning.reading.read_series import read_series

A, B, C = (f"2024-01-15T0{hour}:00Z" for hour in range(3))
HEAD, BODY = "time,load,wind\n", f"{A},1200.5,30\n{B},1300,-4.25\n{C},1250,0\n"
CLEAN = HEAD + BODY
QUOTED = "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines())
GERMAN = f"time;load;wind\n{A};1.200,5;30\n{B};1.300;-4,25\n{C};1.250;0\n"

SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": CLEAN.replace("1200.5", '"1200,5"').replace("-4.25", '"-4,25"'),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1300", '"1,300"'),
    "thousands spaces": GERMAN.replace(".", "\u202f"),
    "thousands apostrophes": CLEAN.replace("1200.5", "1'200.5"),
    "typographic minus": CLEAN.replace("-4.25", "\u22124.25"),
    "accountant's minus": CLEAN.replace("-4.25", "(4.25)"),
    "exponents": CLEAN.replace("1200.5", "1.2005E+03"),
    "units in cells": CLEAN.replace("1200.5", "1200.5 MW"),
    "quoted": QUOTED,
    "spaces before quotes": QUOTED.replace('","', '", "'),
    "each line in one cell": "".join('"' + x.replace('"', '""') + '"\n' for x in QUOTED.split()),
    "padding": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the body": HEAD + BODY.replace("\n", ",\n"),
    "trailing separator in the header": "time,load,wind,\n" + BODY,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "titles": "Load report, final\nExported,2024-02-01\nRows,3\n\n" + CLEAN,
    "a date among the titles": "Report,of,load\n2024-02-01,,\n" + CLEAN,
    "a wide title with a date": "C,REPORT,PUBLIC,2024/02/01,DEMAND,FINAL\n" + CLEAN,
    "a title with commas": "Load, wind, and the rest, by hour\n" + CLEAN,
    "a row of types": HEAD + "Date,Number,Number\n" + BODY,
    "group names": ",Values,\n" + CLEAN,
    "a row of units": HEAD + ",MW,MW\n" + BODY,
    "footers": CLEAN + "\nSource: the operator\nRows,3\n",
    "totals": CLEAN + "Total,3750.5,25.75\n",
    "totals between days": CLEAN.replace(B, f"Daily total,1200.5,30\n{B}"),
    "comments": "# exported\n" + CLEAN.replace(B, f"# maintenance\n{B}"),
    "joined files": CLEAN.replace(B, HEAD + B),
    "newest first": HEAD + "".join(BODY.splitlines(keepends=True)[::-1]),
    "time last": "".join(
        ",".join([*x.split(",")[1:], x.split(",")[0]]) + "\n" for x in CLEAN.split()
    ),
    "unnamed time": CLEAN.removeprefix("time"),
    "row numbers": "," + HEAD + "".join(f"{i},{x}\n" for i, x in enumerate(BODY.split())),
    "remarks": "time,load,wind,remark\n" + BODY.replace("\n", ',"ok;\nchecked"\n'),
    "a copied row": CLEAN + BODY.splitlines()[0],
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_an_ordinary_file_reads_like_the_clean_one(read, content):
    expected = pd.DataFrame(
        {"load": [1200.5, 1300, 1250], "wind": [30, -4.25, 0]},
        pd.DatetimeIndex([A, B, C], name="time"),
    )
    pd.testing.assert_frame_equal(read(content), expected)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Prévision Süd", "cp1252"), ("Нагрузка системы", "cp1251"), ("東京エリアの需要", "cp932")],
)
def test_a_legacy_code_page_is_guessed_with_a_note(write, name, encoding):
    frame = read_series(write(CLEAN.replace("load", name), encoding=encoding))
    assert frame[name].iloc[0] == 1200.5
    assert "data.encoding=" in frame.attrs["notes"][1]


def test_encoding_settles_a_code_page(write):
    path = write(CLEAN.replace("load", "Łódź"), encoding="cp1250")
    assert list(read_series(path, encoding="cp1250")) == ["Łódź", "wind"]


def test_a_stray_byte_does_not_spoil_utf8(read):
    content = CLEAN.replace("load", "Süd").encode().replace(b"wind", b"C\xf4te")
    assert list(read(content)) == ["Süd", "Côte"]


@pytest.mark.parametrize(
    "header",
    [
        ",north,,south,\ntime,low,high,low,high",
        "time,north,,south,\n,low,high,low,high\n,MW,MW,MW,MW",
        ",north,north,south,south\n,low,high,low,high\ntime,,,,",
    ],
)
def test_header_rows_combine_where_one_does_not_name_the_columns(read, header):
    frame = read(f"{header}\n{A},1,2,3,4\n{B},5,6,7,8\n")
    assert frame.iloc[0].to_dict() == {
        "north low": 1,
        "north high": 2,
        "south low": 3,
        "south high": 4,
    }


def test_names_that_look_like_gaps_or_numbers_are_names(read):
    assert list(read(f"Source,the,operator\ntime,ND,Infeed\n{A},5,6\n")) == ["ND", "Infeed"]


def test_series_may_be_named_by_numbers(read):
    assert read(f"time,1,02\n{A},5,6\n").to_dict("list") == {"1": [5], "02": [6]}


@pytest.mark.parametrize(
    "gap", ["", "N/A", "n/e", "-", "\u2013", "NaN", "null", "#DIV/0!", "ND", "inf"]
)
def test_gaps_are_kept_and_counted(read, gap):
    frame = read(CLEAN.replace("1300", gap))
    np.testing.assert_array_equal(frame["load"], [1200.5, np.nan, 1250])
    assert "1 missing value" in frame.attrs["notes"][0]


def test_missing_names_further_gaps(read):
    frame = read(CLEAN.replace("1300", "Bad").replace("1250", "-9999"), missing=["bad", -9999])
    assert frame["load"].isna().tolist() == [False, True, True]


def test_a_glitch_passes_untouched(read):
    assert read(CLEAN.replace("1300", "1e8"))["load"].max() == 1e8


def test_an_empty_series_is_left_out_with_a_note(read):
    frame = read(f"time,load,tide\n{A},1,n/e\n{B},2,n/e\n")
    assert list(frame) == ["load"]
    assert "no values: 'tide'" in frame.attrs["notes"][-1]


def test_a_bad_cell_matters_only_in_a_column_that_is_read(read):
    assert read(CLEAN.replace("1300", "oops"), columns="wind")["wind"].sum() == 25.75


@pytest.mark.parametrize("cells", [("1.234", "2.345"), ("1,234", "2,345")])
def test_an_unproven_mark_is_refused_until_decimal_is_set(read, cells):
    content = f"time;load\n{A};{cells[0]}\n{B};{cells[1]}\n"
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*data\.decimal="):
        read(content)
    values = {read(content, decimal=mark)["load"].iloc[0] for mark in ("comma", ".")}
    assert values == {1.234, 1234}


@pytest.mark.parametrize(
    ("content", "value"),
    [
        (f"time,load\n{A},1.234\n", 1.234),
        (f'time,load\n{A},"1,234"\n', 1234),
        (f"time;load;wind\n{A};1.234;0,5\n", 1234),
        (f"time;load;wind\n{A};1.234;0.500\n", 1.234),
        (f"time;load\n{A};1.230\n{B};987\n", 1230),
        (f"time;load\n{A};1.234\n{B};1.234.567\n", 1234),
    ],
)
def test_the_rest_of_the_file_settles_the_decimal_mark(read, content, value):
    assert read(content)["load"].iloc[0] == value


def test_decimal_commas_between_tabs_do_not_separate(read):
    frame = read("Date\tTime\tload\n01/15/2024\t00:00\t1,5\n01/15/2024\t01:00\t2,5\n", "UTC")
    assert frame["load"].tolist() == [1.5, 2.5]


def test_one_late_cell_proves_the_decimal_mark(read):
    times = pd.date_range(A, periods=1000, freq="h")
    cells = ["1,234"] * 997 + ["1,5", "1,234", "1,234"]
    frame = read("time;load\n" + "".join(f"{t};{c}\n" for t, c in zip(times, cells, strict=True)))
    assert frame["load"].iloc[0] == 1.234


@pytest.mark.parametrize("content", [CLEAN[:-5], QUOTED[:-2], CLEAN[:-16]])
def test_a_cut_off_last_line_is_left_out_with_a_note(read, content):
    frame = read(content)
    assert frame["load"].tolist() == [1200.5, 1300]
    assert "cut off" in frame.attrs["notes"][1]


def test_a_short_row_is_padded_with_a_note(read):
    frame = read(CLEAN.replace(",-4.25", ""))
    assert frame["wind"].isna().tolist() == [False, True, False]
    assert "line 3: has fewer cells" in frame.attrs["notes"][1]


REFUSED = {
    "is empty": "",
    "no rows of data": HEAD,
    "no header row": BODY,
    "single column": "load\n1\n2\n",
    "no column of dates": "load,wind\n1,2\n3,4\n",
    "no column of numbers": f"time,remark\n{A},fine\n{B},fine\n",
    "no values": f"time,load\n{A},\n{B},\n",
    "line 3: 'about 1300' in column 'load' is not a number": CLEAN.replace("1300", "about 1300"),
    "line 2: '5 kW' in column 'load' is not a number": f"time,load,wind\n{A},5 kW,1\n{B},6 kW,1\n",
    "line 5: 'x'": f'time,load,remark\n{A},1,"a\nb"\n\n{B},x,\n{C},2,\n',
    "line 3: '1300,5'.*another decimal mark": f"time;load\n{A};1.5\n{B};1300,5\n{C};2.5\n",
    "line 3: the row has more cells": CLEAN.replace("1300", "1,300"),
    "line 2: the row has more cells": f"time,load\n{A},12,5\n{B},13,5\n",
    "line 3: 'soon'.*is not a time": CLEAN.replace(B, "soon"),
    "line 2: 'soon'.*is not a time": CLEAN.replace(A, "soon"),
    "line 3: ''.*is not a time": CLEAN.replace(B, ""),
    "line 4: '2024-01-15T77:00Z'": CLEAN.replace("T02", "T77"),
    "line 3: another table": CLEAN.replace(B, "time,wind,load\n" + B),
    "quotation mark is never closed": CLEAN.replace("30\n", '"30\n'),
    "several columns are named 'load'": CLEAN.replace("wind", "load"),
    "line 2 and .*line 5: duplicate rows give 'load' two values": CLEAN + f"{A},1,30\n",
    "a web page": "<!DOCTYPE html><html>Please log in</html>",
    "JSON": '[{"time": 1}]',
    "not a text": bytes(range(256)) * 4,
    "cut off, or is not utf-16": CLEAN.encode("utf-16")[:-1],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_is_refused_with_its_place_and_cause(read, message):
    with pytest.raises(InputError, match=rf"series\.csv.*{message}"):
        read(REFUSED[message])


@pytest.mark.parametrize(
    "option",
    [
        {"decimal": ";"},
        {"label": "middle"},
        {"encoding": "hex"},
        {"timezone": "Berlin"},
        {"unit": "hp"},
    ],
)
def test_a_bad_option_is_refused(read, option):
    with pytest.raises(InputError, match="Unknown"):
        read(CLEAN, **option)
