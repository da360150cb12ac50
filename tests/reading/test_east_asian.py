"""Japanese, Chinese and Korean code pages, from a header alone."""

import pytest

from reserve_learning.reading.read_series import read_series


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("エリア需要,原子力,地熱,バイオマス", "cp932"),
        ("北海道,九州", "cp932"),
        ("太陽光,水力", "euc_jp"),
        ("风电,光伏", "gbk"),
        ("统调负荷,联络线", "gbk"),
        ("山西,浙江", "gbk"),
        ("전력수요,태양광", "cp949"),
        ("제주,서울", "cp949"),
        ("系統負載,太陽能", "cp950"),
        ("北部,南部", "cp950"),
        ("Нагрузка,Ветер", "cp1251"),
        ("Φορτίο συστήματος,Αιολικά", "cp1253"),
        ("Température °C,Größe", "cp1252"),
    ],
)
def test_names_come_out_as_written(write, names, encoding):
    content = f"time,{names}\n2024-05-15T00:00Z{',1' * len(names.split(','))}\n"
    assert list(read_series(write(content, encoding=encoding))) == names.split(",")
