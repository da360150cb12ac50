"""Times: spellings, zones, interval ends and clock changes."""

import pandas as pd
import pytest

from reserve_learning.errors import InputError

BERLIN, CHICAGO, LONDON = "Europe/Berlin", "America/Chicago", "Europe/London"


def table(header, times, separator=","):
    """Number the rows 1, 2, ... in a column 'load'."""
    rows = [f"{time}{separator}{number}" for number, time in enumerate(times, 1)]
    return "\n".join([f"{header}{separator}load", *rows, ""])


def assert_steady(frame, first, step="h"):
    """The rows 1, 2, ... follow one another from ``first`` in UTC."""
    assert frame["load"].tolist() == list(range(1, len(frame) + 1))
    assert list(frame.index) == list(pd.date_range(first, periods=len(frame), freq=step, tz="UTC"))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H.%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I%p",
        "%d-%b-%Y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%b %d, %Y %I:%M %p",
        "%a, %d %B %Y %H:%M",
        "%Y%m%d%H%M",
        "%Y%m%d%H",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d %H",
        "%Y-%m-%dT%H:%M+01:00",
        "%Y-%m-%d %H:%M:%S +0100",
        "%Y-%m-%d %H:%M CET",
        "%Y-%m-%d;%H:%M",
        "%Y%m%d;%H%M",
        "%d.%m.%Y;%I:%M %p",
    ],
)
def test_spellings(read, pattern):
    times = pd.date_range("2024-01-15 11:00", periods=14, freq="h").strftime(pattern)
    frame = read(table("date;time" if ";" in pattern else "time", times, ";"), BERLIN)
    assert_steady(frame, "2024-01-15 10:00")


def day(date, hours, form="{:02}"):
    return [f"{date},{form.format(hour) if isinstance(hour, int) else hour}" for hour in hours]


def stamps(date, hours):
    return [f"{date} {hour:02}:00" if isinstance(hour, int) else f"{date} {hour}" for hour in hours]


REST = range(4, 25)
CASES = {
    "UTC in the header": ("HourUTC", stamps("2024-07-15", [5, 6]), BERLIN, "2024-07-15 05:00"),
    "offset in the header": (
        "time (UTC+2)",
        stamps("2024-07-15", [5, 6]),
        None,
        "2024-07-15 03:00",
    ),
    "zone in the header": (
        "time Europe/Berlin",
        stamps("2024-07-15", [5]),
        None,
        "2024-07-15 03:00",
    ),
    "prevailing time": (
        "datetime_beginning_ept",
        stamps("2024-07-15", [5]),
        None,
        "2024-07-15 09:00",
    ),
    "zone in the title": (
        "Time zone: UTC\ntime",
        stamps("2024-07-15", [5]),
        None,
        "2024-07-15 05:00",
    ),
    "fixed offset": ("time", stamps("2024-03-31", [1, 2, 3]), "UTC+1", "2024-03-31 00:00"),
    "EST all year": ("time (EST)", stamps("2024-03-10", [1, 2, 3]), None, "2024-03-10 06:00"),
    "EST in summer": ("time (EST)", stamps("2024-07-10", [1, 2]), None, "2024-07-10 06:00"),
    "EST for local time": ("time (EST)", stamps("2024-03-10", [1, 3]), None, "2024-03-10 06:00"),
    "CET in summer": ("MTU (CET)", stamps("2024-07-10", [2, 3]), None, "2024-07-10 00:00"),
    "China's CST": (
        "time",
        stamps("2024-07-10", ["09:00 CST"]),
        "Asia/Shanghai",
        "2024-07-10 01:00",
    ),
    "epoch seconds": ("timestamp", [1705312800, 1705316400], None, "2024-01-15 10:00"),
    "epoch milliseconds": ("time", [1705312800000, 1705316400000], None, "2024-01-15 10:00"),
    "spreadsheet days": ("Date", [45306.45833, 45306.5], BERLIN, "2024-01-15 10:00"),
    "year, month, day": (
        "Year,Month,Day,Period",
        day("2024,1,5", range(1, 25)),
        "UTC",
        "2024-01-05",
    ),
    "date once a day": (
        "date,time",
        ["2024-01-15,23:00", "2024-01-16,00:00", ",01:00"],
        "UTC",
        "2024-01-15 23:00",
    ),
    "date with a midnight": (
        "date,hour",
        day("2024-01-15 00:00:00", range(3)),
        "UTC",
        "2024-01-15",
    ),
    "ranges": (
        "date,time",
        day("2024-01-15", ["22:00-23:00", "23:00-24:00"]),
        "UTC",
        "2024-01-15 22:00",
    ),
    "ranges of hours": (
        "date,Hours",
        day("2024-01-15", ["22 - 23", "23 - 00"]),
        "UTC",
        "2024-01-15 22:00",
    ),
    "ranges after a date": (
        "time",
        stamps("15.01.2024", ["03:00-04:00", "04:00-05:00"]),
        "UTC",
        "2024-01-15 03:00",
    ),
    "offsets like ranges": (
        "time",
        stamps("2024-01-15", ["03:00-04:00", "04:00-04:00"]),
        None,
        "2024-01-15 07:00",
    ),
    "start and end": (
        "End,Start",
        ["2024-01-15 04:00,2024-01-15 03:00"],
        "UTC",
        "2024-01-15 03:00",
    ),
    "issue time first": (
        "PublishTime,time",
        [f"2024-01-14T12:00Z,{t}" for t in stamps("2024-01-15", [3, 4])],
        "UTC",
        "2024-01-15 03:00",
    ),
    "hour ending": ("Hour Ending", stamps("2024-01-15", [3, 4]), "UTC", "2024-01-15 02:00"),
    "24:00": ("time", stamps("2024-01-15", [23, 24]), "UTC", "2024-01-15 22:00"),
    "hours 1 to 24": ("Date,Hour", day("2024-01-15", range(1, 25)), "UTC", "2024-01-15"),
    "hours in any language": ("Data,Godz.", day("20240115", range(1, 25)), "UTC", "2024-01-15"),
    "capitals run together": (
        "INTERVALENDTIME_GMT",
        stamps("2024-01-15", [3, 4]),
        None,
        "2024-01-15 02:00",
    ),
    "hours 0 to 23": ("Date,Hour", day("2024-01-15", range(24)), "UTC", "2024-01-15"),
    "HE labels": ("Date,Hour", day("2024-01-15", [7, 8], "HE{:02}"), "UTC", "2024-01-15 06:00"),
    "hours 100 to 2400": ("Date,HE", day("2024-01-15", range(1, 25), "{}00"), "UTC", "2024-01-15"),
    "skipped hour": ("time", stamps("2024-03-31", [1, 3, 4]), BERLIN, "2024-03-31 00:00"),
    "repeated hour": ("time", stamps("2024-10-27", [1, 2, 2, 3]), BERLIN, "2024-10-26 23:00"),
    "2A and 2B": (
        "Hora",
        stamps("2024-10-27", [1, "2A:00", "2B:00", 3]),
        BERLIN,
        "2024-10-26 23:00",
    ),
    "zone column": (
        "Time Stamp,Time Zone",
        [f"11/03/2024 01:00,{zone}" for zone in ("EDT", "EST")],
        None,
        "2024-11-03 05:00",
    ),
    "zones only at the change": (
        "MTU (CET/CEST)",
        [
            "27/10/2024 01:00:00 - 27/10/2024 02:00:00 (CEST)",
            "27/10/2024 02:00:00 (CEST) - 27/10/2024 02:00:00 (CET)",
            "27/10/2024 02:00:00 (CET) - 27/10/2024 03:00:00",
            "27/10/2024 03:00:00 - 27/10/2024 04:00:00",
        ],
        None,
        "2024-10-26 23:00",
    ),
    "no hour ending 3": ("Date,HE", day("2024-03-10", [1, 2, *REST]), CHICAGO, "2024-03-10 06:00"),
    "no hour ending 2": ("Date,HE", day("2024-03-10", [1, 3, *REST]), CHICAGO, "2024-03-10 06:00"),
    "23 hours": ("Date,Hour", day("2024-03-10", range(1, 24)), CHICAGO, "2024-03-10 06:00"),
    "25 hours": ("Date,Hour", day("2024-11-03", range(1, 26)), CHICAGO, "2024-11-03 05:00"),
    "hour 25 inserted": (
        "Date,HE",
        day("2024-11-03", [1, 2, 25, 3, *REST]),
        CHICAGO,
        "2024-11-03 05:00",
    ),
    "hour ending 2 twice": (
        "Date,HE",
        day("2024-11-03", [1, 2, 2, 3]),
        CHICAGO,
        "2024-11-03 05:00",
    ),
    "hour ending 02X": (
        "Date,HE",
        day("2024-11-03", [1, 2, "02X", 3]),
        CHICAGO,
        "2024-11-03 05:00",
    ),
    "02:00 DST": (
        "Hour Ending",
        stamps("11/03/2024", [1, 2, "02:00 DST", 3]),
        CHICAGO,
        "2024-11-03 05:00",
    ),
    "ends as moments": (
        "end time",
        stamps("2024-11-03", [0, 1, 1, 2]),
        CHICAGO,
        "2024-11-03 04:00",
    ),
}


@pytest.mark.parametrize(("header", "times", "zone", "first"), CASES.values(), ids=CASES)
def test_hourly_times(read, header, times, zone, first):
    frame = read(table(header, times), zone)
    assert len(frame) == len(times)
    assert_steady(frame, first)


@pytest.mark.parametrize(
    ("date", "periods", "first"),
    [
        ("01-JUL-2024", 48, "2024-06-30 23:00"),
        ("31-MAR-24", 46, "2024-03-31"),
        ("27-Oct-24", 50, "2024-10-26 23:00"),
    ],
)
def test_settlement_periods_count_from_midnight(read, date, periods, first):
    frame = read(
        table("SETTLEMENT_DATE,SETTLEMENT_PERIOD", day(date, range(1, periods + 1))), LONDON
    )
    assert len(frame) == periods
    assert_steady(frame, first, "30min")


@pytest.mark.parametrize(
    ("header", "hours", "parts"),
    [("Hour Ending,Interval", [1, 2], [1, 2, 3, 4]), ("Hour,Minute", [0, 1], [0, 15, 30, 45])],
)
def test_intervals_within_the_hour(read, header, hours, parts):
    times = [f"2024-01-15,{hour},{part}" for hour in hours for part in parts]
    assert_steady(read(table(f"Date,{header}", times), "UTC"), "2024-01-15", "15min")


def test_a_day_of_ends_is_recognised_by_its_shape(read):
    times = pd.date_range("2024-01-15 00:30", periods=48, freq="30min")
    frame = read(table("SETTLEMENTDATE", times), "UTC+10")
    assert_steady(frame, "2024-01-14 14:00", "30min")
    assert "data.label=start" in frame.attrs["notes"][1]


def test_whole_days_of_utc_on_the_local_clock_are_starts(read):
    times = pd.date_range("2024-01-15 01:00", periods=24, freq="h")
    assert_steady(read(table("time", times), BERLIN), "2024-01-15")


def test_the_end_of_a_range_settles_the_order(read):
    ranges = ["03/02/2024 22:00 - 03/02/2024 23:00", "03/02/2024 23:00 - 04/02/2024 00:00"]
    assert_steady(read(table("MTU (UTC)", ranges)), "2024-02-03 22:00")


def test_dates_as_headings(read):
    content = "Time,load\n15.01.2024,\n22:00,1\n23:00,2\n16.01.2024,\n00:00,3\n01:00,4\n"
    assert_steady(read(content, "UTC"), "2024-01-15 22:00")


def test_ends_follow_a_change_of_step(read):
    ends = pd.date_range("2024-01-15 00:30", periods=48, freq="30min")
    ends = ends.append(pd.date_range("2024-01-16 00:05", periods=288, freq="5min"))
    starts = read(table("time", ends), "UTC", label="end").index.tz_localize(None)
    assert list(starts) == [pd.Timestamp("2024-01-15"), *ends[:-1]]


def test_newest_first_across_the_repeated_hour(read):
    lines = table("time", stamps("2024-10-27", [1, 2, 2, 3])).splitlines()
    assert_steady(read("\n".join([lines[0], *lines[:0:-1]]), BERLIN), "2024-10-26 23:00")


@pytest.mark.parametrize(("header", "flags"), [("DSTFlag", "NYNN"), ("is_dst", "1010")])
def test_a_flag_outranks_the_order_of_rows(read, header, flags):
    rows = zip([1, 2, 2, 3], flags, [1, 3, 2, 4], strict=True)
    content = f"time,{header},load\n" + "".join(f"2024-10-27 0{h}:00,{f},{v}\n" for h, f, v in rows)
    assert_steady(read(content, BERLIN), "2024-10-26 23:00")


@pytest.mark.parametrize("filler", ["", "0", "2"])
def test_a_placeholder_in_the_skipped_hour_is_left_out(read, filler):
    frame = read(
        f"time,load\n2024-03-31 01:00,1\n2024-03-31 02:00,{filler}\n2024-03-31 03:00,2\n", BERLIN
    )
    assert_steady(frame, "2024-03-31")
    assert "1 placeholder row" in frame.attrs["notes"][1]


def test_a_repeated_hour_given_once_is_noted(read):
    frame = read(table("time", stamps("2024-10-27", [1, 2, 3])), BERLIN)
    assert list(frame.index.hour) == [23, 0, 2]
    assert "only once" in frame.attrs["notes"][1]


def test_a_column_for_each_hour(read):
    header = "Date," + ",".join(f"HE{hour}" for hour in range(1, 26)) + ",Total"
    first = "2024-11-02," + ",".join(map(str, range(1, 25))) + ",,300"
    second = "2024-11-03," + ",".join(map(str, range(25, 50))) + ",925"
    frame = read(f"{header}\n{first}\n{second}\n", CHICAGO, columns={"load": "value"})
    assert len(frame) == 49
    assert_steady(frame, "2024-11-02 05:00")


def test_day_and_month_are_refused_until_date_order_is_set(read):
    content = table("time", stamps("01/02/2024", [5, 6]))
    with pytest.raises(
        InputError, match=r"line 2.*ambiguous.*February.*January.*data\.date_order="
    ):
        read(content, CHICAGO)
    assert_steady(read(content, "UTC", date_order="dmy"), "2024-02-01 05:00")
    assert_steady(read(content, "UTC", date_order="mdy"), "2024-01-02 05:00")


@pytest.mark.parametrize("dates", [("01/02/2024", "02/02/2024"), ("02/01/2024", "02/02/2024")])
def test_days_that_follow_one_another_settle_the_order(read, dates):
    frame = read(
        table("time", [f"{dates[0]} 23:00", f"{dates[1]} 00:00", f"{dates[1]} 01:00"]), "UTC"
    )
    assert_steady(frame, "2024-02-01 23:00")
    assert "data.date_order=" in frame.attrs["notes"][1]


def test_time_chooses_among_columns(read):
    content = table(
        "a,b", ["2024-01-01 00:00,2024-01-15 03:00", "2024-01-01 01:00,2024-01-15 04:00"]
    )
    assert_steady(read(content, "UTC", time="b"), "2024-01-15 03:00")


@pytest.mark.parametrize(
    ("header", "times", "zone"),
    [
        ("time", ["2024-01-15T00:00-05:00", "2024-07-15T00:00-04:00"], "America/New_York"),
        ("time", ["2024-01-15T00:00+05:30"], "UTC+05:30"),
        (
            "HourUTC,HourDK",
            ["2024-01-15 23:00,2024-01-16 00:00", "2024-07-15 00:00,2024-07-15 02:00"],
            "Europe/Brussels",
        ),
        ("time", ["2024-01-15T00:00Z"], None),
    ],
)
def test_the_local_zone_is_taken_from_the_file(read, header, times, zone):
    assert read(table(header, times)).attrs.get("timezone") == zone


REFUSED = {
    r"line 2.*no time zone.*data\.timezone=": ("time", stamps("2024-01-15", [1, 2]), None),
    "line 3.*no time zone": ("time", ["2024-01-15T00:00Z", "2024-01-15 01:00"], None),
    r"line 3.*does not exist.*timezone=UTC\+01:00": (
        "time",
        stamps("2024-03-31", [1, 2, 3]),
        BERLIN,
    ),
    "does not exist": ("Date,Hour", day("2024-03-10", range(1, 25)), CHICAGO),
    "duplicate rows": ("time", stamps("2024-10-27", [1, 2, 2, 3]), "UTC"),
    "more than twice": ("time", stamps("2024-10-27", [2, 2, 2]), BERLIN),
    "in no order": (
        "time",
        stamps("2024-10-27", [9, 2, 11, 4, 8, 1, 7, 2, 12, 5, 10, 3, 6]),
        BERLIN,
    ),
    "beyond the end of its day": ("Date,Hour", day("2024-11-03", range(1, 26)), "UTC"),
    "line 4: '2024-02-30' is not a date": (
        "time",
        ["2024-02-28 00:00", "2024-02-29 00:00", "2024-02-30 00:00"],
        "UTC",
    ),
    "line 3.*does not fit the order": ("time", ["13/01/2024 00:00", "01/14/2024 00:00"], "UTC"),
    "'XYZ'.*no known time zone": ("time", ["2024-01-15 00:00 XYZ"], None),
    r"neither 0 nor 24.*data\.label=": ("Date,Hour", day("2024-01-15", [7, 8]), "UTC"),
    r"from 01:00 to midnight.*data\.label=": (
        "time",
        pd.date_range("2024-01-15 01:00", periods=24, freq="h"),
        "UTC",
    ),
    "length of a period is unknown": ("Date,Period", day("2024-01-15", range(1, 8)), "UTC"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_unclear_times_are_refused(read, message):
    header, times, zone = REFUSED[message]
    with pytest.raises(InputError, match=message):
        read(table(header, times), zone)
