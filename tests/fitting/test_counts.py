"""Tables of counts in the shapes that people keep them in."""

import pytest

from torchscape import InputError
from torchscape.readers.counts import Condition, read_counts

WANTED = {
    Condition((("dose", -0.5),), "low", 1600.0): [{"low": 1500, "high": 500}],
    Condition((("dose", 1.25),), None, None): [{"low": 50, "high": 150}],
}
LONG = "dose,start,time,state,count\n-0.5,low,1600,low,1500\n-0.5,low,1600,high,500\n1.25,,,low,50\n1.25,,,high,150\n"


def read(tmp_path, text, encoding="utf-8"):
    (file := tmp_path / "counts.csv").write_bytes(text.encode(encoding))
    return read_counts(file, ["dose", "n"], ["low", "high"])


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        "Cell counts, March\r\n\r\n" + LONG.replace(",", "\t").replace("\n", "\t\r\n").replace("-", "−"),
        "Dose (nM);Start;Time [h];low;high\n-0,5;low;1.600;1.500;500\n1,25;;steady;50;150\n;;;;\n",
        ',dose,start,time,low,high,notes\n0,-0.5,Low,"1,600","1,500",500,fine\n1,1.25,,,50,150,\n',
        "dose,start,time,low,high,total\n-0.5,low,1600,0.75,0.25,2000\n1.25,,,0.25,0.75,200\n",
        "dose,start,time,low,high,cells\n-0.5,low,1600,75%,25%,2000\n1.25,,,25%,75%,200\n",
        "dose,start,time,low,high,total\n-0.5,low,1600,75,25,2000\n1.25,,,25,75,200\n",
        "dose,start,time,low,high,total\n-0.5,low,1600,1500,500,2000\n1.25,,,50,150,200\n",
        "dose,start,time,cell type,share,total\n-0.5,low,1600,low,.75,2000\n-0.5,low,1600,high,.25,2000\n"
        "1.25,,,low,.25,200\n1.25,,,high,.75,200\n",
    ],
)
def test_each_shape_gives_the_same_counts(tmp_path, text):
    assert read(tmp_path, text).samples == read(tmp_path, text, "utf-16").samples == WANTED


def test_columns_by_name_read_like_rows():
    columns = {"dose": [-0.5, 1.25], "start": ["low", None], "time": [1600, float("nan")], "low": [1500, 50]}
    assert read_counts(columns | {"high": [500, 150]}, ["dose"]).samples == WANTED


def test_replicates_stay_apart():
    rows = [{"state": state, "count": count} for state, count in zip("abab", (1, 2, 3, 4), strict=True)]
    numbered = [row | {"well": k // 2} for k, row in enumerate(rows[:3])]
    assert list(read_counts(rows, []).samples.values()) == [[{"a": 1, "b": 2}, {"a": 3, "b": 4}]]
    assert list(read_counts(rows[:3], []).samples.values()) == [[{"a": 4, "b": 2}]]
    assert list(read_counts(numbered, []).samples.values()) == [[{"a": 1, "b": 2}, {"a": 3}]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace(",500", ",-500"), "counts.csv: line 3: column 'count': -500 is negative"),
        (LONG.replace("dose", "dosis"), "Unknown column 'dosis'. Did you mean 'dose'"),
        (LONG.replace("-0.5,low,1600,high", ",,,high"), "line 3: 'dose' is empty, though the row above has it"),
        ("time,low,high\n5,1,2", "line 2: A time needs a start"),
        ("dose,low,high\n1,0.2,0.8", "line 2: Shares need the number of cells"),
        ("dose,low,high,total\n1,300,200,400", "line 2: The states add up to 500"),
        ("start;time;low;high\nlow;1.600;3;4", "'1.600' may be in thousands"),
        ("state,variable,position\nlow,x,1", "line 2: column 'error': The cell is empty"),
        ("state,count\n", "holds no cells"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
