import numpy as np
import openpyxl
import pytest

from reserve_learning.errors import InputError
from reserve_learning.reading.read_table import read_table


@pytest.mark.parametrize("required", [(), ("bus", "zone")])
def test_names_stay_text_and_rows_know_their_lines(write, required):
    table = read_table(write("Zone map\n\nbus;zone\n01; NA \n\n2;1.0\n"), required=required)
    assert table.to_dict("index") == {
        4: {"bus": "01", "zone": "NA"},
        6: {"bus": "2", "zone": "1.0"},
    }


def test_a_table_of_text_alone(write):
    assert read_table(write("bus,zone\na,x\nb,y\n")).to_dict("list") == {
        "bus": ["a", "b"],
        "zone": ["x", "y"],
    }


def test_numbers_are_read_under_the_given_spelling(write):
    table = read_table(
        write("Bus;Load MW\na;1.200,5\nb;\n"), required=["bus"], numbers=["load_mw", "absent"]
    )
    assert list(table) == ["bus", "load_mw"]
    np.testing.assert_array_equal(table["load_mw"], [1200.5, np.nan])


def test_a_last_row_is_a_total_only_if_it_adds_up(write):
    for last, names in (("Total,3.5", ["a", "b"]), ("Total,9", ["a", "b", "Total"])):
        table = read_table(write(f"zone,load\na,1\nb,2.5\n{last}\n"), required=["zone"])
        assert list(table["zone"]) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus,load\n1,2\n2,x\n", "line 3: 'x' in column 'load' is not a number"),
        ("bus;load\n1;1.234\n", r"ambiguous.*system\.decimal="),
        ("buss,load\n1,2\n", "'bus' is missing. Did you mean 'buss'"),
        ("bus,load,LOAD\n1,2,3\n", "all stand for 'load'"),
        ("bus,load\n", "no rows of data"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content), required=["bus"], numbers=["load"])


@pytest.mark.parametrize(
    "content",
    [
        "name,probability (%)\na,0.5\nb,2\n",
        "name,Probability %\na,0.5\nb,2\n",
        "name,probability in percent\na,0.5\nb,2\n",
        "name,probability [per cent]\na,0.5\nb,2\n",
        "name,probability_pct\na,0.5\nb,2\n",
        "name,probability\n,%\na,0.5\nb,2\n",
        "name;probability (%)\na;0,5 %\nb;2\n",
        "name,probability\na,0.5%\nb,0.02\n",
    ],
)
def test_percentages_become_fractions(write, content):
    table = read_table(write(content), required=["name", "probability"], numbers=["probability"])
    assert table["probability"].tolist() == [0.005, 0.02]


def test_percentages_that_cannot_be_meant_or_told_are_refused(write, tmp_path):
    with pytest.raises(InputError, match=r"in percent\. Give it in MW"):
        read_table(write("bus,load (%)\n1,40\n"), numbers=["load_mw"])
    book, path = openpyxl.Workbook(), tmp_path / "trips.xlsx"
    for row in (["name", "chance (%)"], ["a", 0.5]):
        book.active.append(row)
    book.save(path)
    assert read_table(path, numbers=["chance"])["chance"].tolist() == [0.005]
    book.active["B2"].number_format = "0%"
    book.save(path)
    with pytest.raises(InputError, match="a spreadsheet stores"):
        read_table(path, numbers=["chance"])
