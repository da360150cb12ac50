import io

import numpy as np
import pandas as pd
import pytest

from reserve_learning import read_system
from reserve_learning.errors import InputError
from reserve_learning.grid.tables import read_tables

TABLES = {
    "generators": "name,zone,p_min_mw,p_max_mw,energy_cost,reserve_cost\n"
    "coal,NA,10,1200.5,20,2\ngas,01,0,300,45.25,4\n",
    "zones": "zone,load_mw,transfer_limit_mw\nNA,900,\n01,250,80\n",
    "exposure": "zone,load,wind\n01,0.25,-1\nNA,0.75,0\n",
}


def save(folder, change=lambda text: text, only=None):
    for title, text in TABLES.items():
        content = change(text) if only in (None, title) else text
        (folder / f"{title}.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
    return folder


def assert_is_the_system(system):
    assert system.generators["zone"].to_dict() == {"coal": "NA", "gas": "01"}
    assert system.generators["p_max_mw"].tolist() == [1200.5, 300]
    assert system.generators["energy_cost"].tolist() == [20, 45.25]
    np.testing.assert_array_equal(system.zones["transfer_limit_mw"], [np.nan, 80])
    assert system.exposure.to_dict() == {
        "load": {"NA": 0.75, "01": 0.25},
        "wind": {"NA": 0, "01": -1},
    }


CHANGES = {
    "clean": lambda text: text,
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "titles and footers": lambda text: f"Fleet, 2024\n\n{text}\nSource: the operator\n",
    "headers as words": lambda text: text.replace("p_max_mw", "P Max (MW)").replace(
        "zone,", " ZONE ,"
    ),
    "zones in other case": lambda text: text.replace("coal,NA", "coal, na").replace(
        "NA,0.75", "Na,0.75"
    ),
    "a row of units": lambda text: text.replace(
        "reserve_cost\n", "reserve_cost\n,,MW,MW,$/MWh,$/MWh\n"
    ),
    "currency in cells": lambda text: text.replace("45.25", "$45.25"),
    "an omitted last cell": lambda text: text.replace("900,", "900"),
    "totals": lambda text: text.replace("45.25,4\n", "45.25,4\nTotal,,10,1500.5,,\n"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_ordinary_tables_read_like_clean_ones(tmp_path, change):
    assert_is_the_system(read_tables(save(tmp_path, change)))


def test_any_file_type(tmp_path):
    frames = {
        title: pd.read_csv(io.StringIO(text), dtype={"zone": str}, keep_default_na=False)
        for title, text in TABLES.items()
    }
    frames["generators"].to_excel(tmp_path / "Generators.xlsx", index=False)
    frames["zones"].to_csv(tmp_path / "zones.csv.gz", index=False)
    frames["exposure"].set_index("zone").to_parquet(tmp_path / "exposure.parquet")
    assert_is_the_system(read_tables(tmp_path))


def test_other_columns_are_noted(tmp_path):
    system = read_tables(save(tmp_path, lambda text: text.replace("\n", ",owner\n"), "zones"))
    assert "owner" not in system.zones
    assert "ignored 'owner'" in system.notes[0]
    system = read_tables(save(tmp_path, lambda text: text.replace("\n", ",owner\n"), "exposure"))
    assert_is_the_system(system)
    assert "ignored the text in 'owner'" in system.notes[0]


@pytest.mark.parametrize(
    ("title", "old", "new", "message"),
    [
        ("generators", "energy_cost", "price", "'energy_cost' is missing"),
        ("generators", "gas,01", "gas,02", "line 3.*Unknown zone '02'"),
        ("generators", "gas,", "Coal,", "line 3.*duplicate of line 2"),
        ("generators", "gas,", ",", "line 3: name is blank"),
        ("generators", ",300,", ",lots,", "line 3: 'lots' in column 'p_max_mw' is not a number"),
        ("generators", ",300,", ",,", "line 3.*p_max_mw is blank"),
        ("generators", ",0,300", ",400,300", "line 3.*above p_max_mw"),
        ("generators", "p_max_mw", "p_max (kW)", "is in kW"),
        ("zones", ",80", ",-80", "line 3.*transfer_limit_mw.*at least 0"),
        ("zones", "transfer_limit_mw", "tranfer_limit", "Did you mean 'transfer_limit_mw'"),
        ("exposure", "01,", "1,", "line 2.*Unknown zone '1'"),
        ("exposure", "01,0.25,-1\n", "", "no row for zone '01'"),
        ("exposure", "wind", "load", "several columns are named 'load'"),
    ],
)
def test_a_bad_table_is_refused_with_its_file_and_line(tmp_path, title, old, new, message):
    with pytest.raises(InputError, match=rf"{title}\.csv.*{message}"):
        read_tables(save(tmp_path, lambda text: text.replace(old, new), title))


def test_a_missing_or_doubled_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read as a folder"):
        read_tables(tmp_path / "absent")
    with pytest.raises(InputError, match=r"generators\.csv is missing"):
        read_tables(tmp_path)
    (save(tmp_path) / "zones.tsv").write_text("")
    with pytest.raises(InputError, match="could each be the zones table"):
        read_tables(tmp_path)


def test_the_new_york_fleet(real_data):
    system = read_tables(real_data / "nyiso" / "system")
    assert (len(system.generators), system.zones.loc["N.Y.C.", "load_mw"]) == (66, 6014)
    assert system.notes == ()


def test_a_unit_that_must_take_power_is_named(tmp_path):
    save(tmp_path, lambda text: text.replace("gas,01,0,300", "pump,01,-30,-30"))
    assert any("pump" in note and "30 MW" in note for note in read_system(tmp_path).notes)
