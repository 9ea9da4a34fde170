"""Numbers are data unless the file shows otherwise, and a refusal gives the true cause."""

import gzip
import io
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import load
from tests.support import tables, writers

COUNTING = "1 0.5 0.25\n2 1.5 0.75\n3 0.125 2\n"
WHOLE_TABLE = [[1, 0.5, 0.25], [2, 1.5, 0.75], [3, 0.125, 2]]
LATER_COLUMNS = [row[1:] for row in WHOLE_TABLE]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "t.txt").write_text(text, encoding="utf-8")
        return tables.outcome(load, tmp_path / "t.txt", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (COUNTING, WHOLE_TABLE),
        ("n u v\n" + COUNTING, WHOLE_TABLE),
        ("n error v\n- m [-]\n" + COUNTING, WHOLE_TABLE),
        ("3x3\n" + COUNTING, WHOLE_TABLE),
        ("--- 1 ---\nRun 3\n=====\n" + COUNTING, WHOLE_TABLE),
        (",Design matrix,\n0.5,1,2\n1.5,3,4\n", [[0.5, 1, 2], [1.5, 3, 4]]),
        ("V1 V2\n" + COUNTING, LATER_COLUMNS),
        ("a b\n" + COUNTING + "4 1 3\n", [*LATER_COLUMNS, [1, 3]]),
        ("height,weight\n" + COUNTING.replace(" ", ",") + "4,1,3\n", [*LATER_COLUMNS, [1, 3]]),
        ('"2019","2020"\n1.5,2\n3,4\n', [[1.5, 2], [3, 4]]),
        ('"V1" "V2"\n"0.0" 3 6\n"0.5" 4 7\n', [[3, 6], [4, 7]]),
        ("V1 V2\n-1 5.5 6\n0 7 8\n", [[5.5, 6], [7, 8]]),
        ("name,a\n3M,1\nbob,2\nNA,4\ncy,5\ndi,6\n", [1, 2, 4, 5, 6]),
        ("0\n0.5\n1\n", [0, 0.5, 1]),
        ("Na,K\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("1 2 3\n4.5 5 6.5\n7 8.5 9.5\n", [[1, 2, 3], [4.5, 5, 6.5], [7, 8.5, 9.5]]),
        ("   height  weight\n7     0.5      60\n3     1.5      70\n", [[0.5, 60], [1.5, 70]]),
        ("     [,1] [,2]\n[1,]    1    5\n[2,]    3    4\n", [[1, 5], [3, 4]]),
        ("0,1,2\n4.5,2.0,0.25\n1.5,0.5,3.0\n", [[4.5, 2, 0.25], [1.5, 0.5, 3]]),
        ("0 1 2\n1 0 1\n2 1 0\n", [[0, 1, 2], [1, 0, 1], [2, 1, 0]]),
        ("******\nLoads\n******\n1.5\n2\n", [1.5, 2]),
        (",temp,RH (%)\n0,1.5,2\n4,2.5,3\n", [[1.5, 2], [2.5, 3]]),
        (";% clay;# runs\n0;1.5;2\n4;2.5;3 # odd\n", [[1.5, 2], [2.5, 3]]),
        ("\t% x\ty\n6.5\t1.5\t2\n", [6.5, 1.5, 2]),
        ("\t% clay\tb\n6\t1\t2\n3\t4\t5\n", [[1, 2], [4, 5]]),
        ("name,a\nplot #1,1.5\n# moved, later\nplot #2,2\n", [1.5, 2]),
        ("Unnamed: 0,a,b\n0,1.5,2\n4,2.5,3\n", [[1.5, 2], [2.5, 3]]),
        (",a,notes\n0,1.5,\n1,2,\n", [1.5, 2]),
        (",Unnamed: 0,a\n0,3,1.5\n1,7,2\n", [1.5, 2]),
        (",0.5,1.0\n3,1,2\n7,3,4\n8,5,6\n9,7,8\n", [[1, 2], [3, 4], [5, 6], [7, 8]]),
        ("Loads;;;\n;;;\n;;a;b\n;;1,5;2\n;;3;4\n", [[1.5, 2], [3, 4]]),
        ("1+2i,3.5-200.25i\n0-1i,4+0i\n", [[1 + 2j, 3.5 - 200.25j], [-1j, 4]]),
        ("  1.0 + 2.0i  -3.0 - 1e-2i\n", [1 + 2j, -3 - 0.01j]),
        (",z\n0,(1+-2j)\n1,3j\n2,4\n", [1 - 2j, 3j, 4]),
        ("g\n１．５\n－2\n", [1.5, -2]),
        ('"1,5",2\n"2,5",3\n', [[1.5, 2], [2.5, 3]]),
        (" 0.15E 01 0.25D-01\n 0.10E 03 0.10D 00\n", [[1.5, 0.025], [100, 0.1]]),
    ],
)
def test_what_the_file_shows_needs_no_warning(read, text, meant):
    assert read(text) == (meant, "")


@pytest.mark.parametrize(
    ("text", "kept", "option", "answer"),
    [
        ("Design matrix\n" + COUNTING, WHOLE_TABLE, "labels", False),
        ('"Design matrix"\n1 5\n2 7\n', [[1, 5], [2, 7]], "labels", False),
        ("\tDesign matrix\n0\t1\n0\t2\n", [[0, 1], [0, 2]], "labels", False),
        ("\tDesign matrix\n0\t5\n1\t7\n", [[0, 5], [1, 7]], "labels", False),
        ("t,u\n0,1.5\n1,2.5\n", [[0, 1.5], [1, 2.5]], "labels", False),
        ("1 5\n2 7\n3 1\n4 1\n", [[1, 5], [2, 7], [3, 1], [4, 1]], "labels", False),
        ("A B\n" + COUNTING, WHOLE_TABLE, "labels", False),
        ("Loads;kN\n" + COUNTING.replace(" ", ";"), WHOLE_TABLE, "labels", False),
        ("  Design Matrix\n1;5\n2;3\n", [[1, 5], [2, 3]], "labels", False),
        ("\tData\n0.5\t5\n1.5\t7\n", [[0.5, 5], [1.5, 7]], "labels", False),
        ("V1\n0.5 5\n1.5 7\n", [[0.5, 5], [1.5, 7]], "labels", False),
        ("    Time (s)\n12     106.5\n3      109.5\n", [[12, 106.5], [3, 109.5]], "labels", False),
        ("2019,2020,2021\n5,6,0\n", [[2019, 2020, 2021], [5, 6, 0]], "header", False),
        ("50 100\n1.5 2.5\n3.0 4.5\n", [[50, 100], [1.5, 2.5], [3, 4.5]], "header", False),
        ("Yearly sales\n2019\t2020\n5\t6\n", [[2019, 2020], [5, 6]], "header", False),
        ("site,a,b\np,about 0.5,1.5\nq,2,1\nr,4,3\n", [[2, 1], [4, 3]], "header", True),
        ("h 0.01\n5 6\n7 8\n", [[5, 6], [7, 8]], "header", True),
        ("name a\nNew York 1.5\nParis 2.5\nRome 3\n", [2.5, 3], "header", True),
        ("Load,kN\n4,05\n3,5\n", [[4, 5], [3, 5]], "decimal", "."),
        ('Table of loads\n""\n1.5\n2.5\n', [1.5, 2.5], "skip_empty", True),
        ("0\n1\n2\n", [0, 1, 2], "header", False),
        ("0\n0.5\n1.0\n", [0, 0.5, 1], "header", False),
        ("0,1,2\n4,5,6\n", [[0, 1, 2], [4, 5, 6]], "header", False),
        ("0,1,2\n4.5,5,6\n7,8.5,9\n", [[0, 1, 2], [4.5, 5, 6], [7, 8.5, 9]], "header", False),
        ("id,0,1\na,4,5\n", [[0, 1], [4, 5]], "header", False),
        ("Strain\n-\n1.5\n2\n", [1.5, 2], "header", True),
        ("error\n1.5\n2\n", [1.5, 2], "header", True),
        ("5 kg\n2.5\n2\n", [2.5, 2], "header", True),
        ("Run 3\n5 6\n7 8\n", [[5, 6], [7, 8]], "header", True),
        ("3,5\n2,5\n", [[3, 5], [2, 5]], "decimal", "."),
        ("1.5,2.5\n,\n3.5,4.5\n", [[1.5, 2.5], [3.5, 4.5]], "skip_empty", True),
    ],
)
def test_a_doubt_keeps_the_numbers_and_names_the_option(read, text, kept, option, answer):
    found, said = read(text)
    assert (found, f"{option}=" in said) == (kept, True)
    assert read(text, **{option: answer}) == (kept, "")


def test_unquoted_names_from_r_leave_out_the_row_numbers_with_a_warning(read):
    rows = COUNTING + "4 1 3\n"
    found, said = read("temp flow\n" + rows)
    assert (found, "labels=" in said) == ([*LATER_COLUMNS, [1, 3]], True)
    assert read("temp flow\n" + rows, labels=False) == ([*WHOLE_TABLE, [4, 1, 3]], "")
    for title in ("design matrix", "Hourly loads", "run 3"):
        assert read(f"{title}\n{rows}")[0] == [*WHOLE_TABLE, [4, 1, 3]]


@pytest.mark.parametrize("index", [(1, 2, 3, 4), (2001, 2004, 2005, 2009), (7, 2, 9, 4)])
@pytest.mark.parametrize("name", ["sample", "station"])
def test_a_named_index_is_not_data_in_silence(read, name, index):
    text = f"{name},a\n" + "".join(f"{i},{i}.5\n" for i in index)
    assert "labels=" in read(text)[1]
    assert read(text, labels=True) == ([i + 0.5 for i in index], "")


@pytest.mark.parametrize(
    "text", ["a,b\n,1.5\n,2.5\n", ",3.5,2\n7,1,2\n2,3,4\n8,5,6\n9,7,8\n", "g\n,5\n,25\n"]
)
def test_an_empty_first_cell_is_not_always_a_margin_or_a_corner(read, text):
    found, said = read(text)
    assert (found, "a cell is empty" in said) == (None, True)


def test_no_everyday_table_loses_a_number(read):
    right = 0
    for seed in range(300):
        _, text, meant = tables.everyday_table(seed)
        found, said = read(text)
        right += found == meant
        assert found == meant or "=" in said, text
        assert found is None or np.size(found) >= np.size(meant), text
    assert right > 255


def test_a_warning_points_at_the_caller(tmp_path):
    (tmp_path / "t.txt").write_text("0\n1\n2\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load(tmp_path / "t.txt")
    assert [(w.category, w.filename) for w in caught] == [(UserWarning, __file__)]


@pytest.mark.parametrize(
    "first", ["(1.25)", "<0.01", "< 0.01", "$5", "US$5", "€5", "~3", "1.5*", "(5)", "'1.5", ">1e3"]
)
@pytest.mark.parametrize("form", ["{}\n2.5\n3\n", "g\n{}\n2.5\n", "{0};1\n{0};2\n", "1;{}\n2;3\n"])
def test_a_marked_value_is_neither_a_header_nor_a_label(read, first, form):
    found, said = read(form.format(first))
    # Whole numbers in brackets, all down a column, do number the rows.
    assert (found is None and "line" in said) or (first, found) == ("(5)", [1, 2])


@pytest.mark.parametrize("label", ["ann", '"Ann Lee"', "2024-01-01"])
@pytest.mark.parametrize("values", ["1,NA", "NaN,NaN", ",", "1,", "<0.1,2", "-,-"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_no_labelled_row_vanishes(read, label, values, place):
    lines = [f"{label},2,3", f"{label},4,5"]
    lines.insert(place, f"{label},{values}")
    assert f"line {place + 2}:" in read("\n".join(["name,a,b", *lines, ""]))[1]


def test_header_vouches_for_the_first_line_above_a_line_of_units(read):
    assert read("50Hz;100Hz\nm;m\n6;7\n8;1\n", header=True) == ([[6, 7], [8, 1]], "")


def test_no_generated_table_is_misread_in_silence(read):
    right = 0
    for seed in range(600):
        _, text, meant = tables.table(seed)
        found, said = read(text)
        right += found == meant
        assert found == meant or "=" in said, text
        assert found is None or np.size(found) >= np.size(meant), text
    assert right > 500


DIAGONAL = (
    "A title, with no key\n3 1 1 1 0\nRUA 3 3 3 0\n(3I4) (3I4) (1P,3D12.4)\n"
    "   1   2   3\n   4\n   1   2   3\n{}\n"
)


@pytest.mark.parametrize(
    "values", ["  2.0000D 00  5.0000D-01  1.2500D 02", "  2.0000E  0  5.0000E- 1  1.2500E+ 2"]
)
def test_blanks_in_a_fortran_exponent(tmp_path, values):
    (tmp_path / "a.rua").write_text(DIAGONAL.format(values))
    assert load(tmp_path / "a.rua").diagonal().tolist() == [2, 0.5, 125]


@pytest.mark.parametrize("tight", [False, True])
def test_blanks_in_the_exponents_of_a_long_file(tmp_path, tight):
    matrix = 100 * scipy.sparse.random_array((250, 250), density=0.4, rng=0)
    text = writers.harwell_boeing(matrix, "RUA", tight=tight)
    (tmp_path / "a.rua").write_text(text.replace("+", " "))
    assert "+" in text
    assert abs(load(tmp_path / "a.rua") - matrix).max() == 0


SYSTEM = "%%MatrixMarket matrix coordinate real general\n{}2 2 2\n1 1 4\n2 2 5\n"


@pytest.mark.parametrize("announced", ["%%AMGX rhs\n", "%%NVAMG 1 1 sorted rhs solution\n"])
def test_an_announced_right_hand_side_is_passed_over(tmp_path, announced):
    (tmp_path / "a.mtx").write_text(SYSTEM.format(announced) + "2\n0.5\n7\n")
    assert load(tmp_path / "a.mtx").toarray().tolist() == [[4, 0], [0, 5]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (SYSTEM.format("") + "0.5\n", "line 5: more follows the 2 entries"),
        (SYSTEM.format("%%AMGX diagonal\n") + "1\n1\n", "announces 'diagonal'"),
        ("1 2 3\n4 5\n6 7 8\n", "line 2 has 2 numbers"),
        ("1.5 kg\n2.5\n", "line 1: 'kg' is not a finite number"),
        ("1 2\n4 5 6\n", "line 2 has 3 numbers"),
        (DIAGONAL.format("  2.0000D+00************  1.2500D+02"), r"line 8: '\*+' is not a finite"),
        (gzip.compress(b"1 2\n")[:-8] + bytes(8), "CRC"),
    ],
    ids=range(7),
)
def test_a_whole_file_is_not_called_cut_short(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(ValueError, match=cause) as refusal:
        load(tmp_path / "a")
    assert "cut short" not in str(refusal.value)


def test_standard_input_needs_no_device_file(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"1.5\n2\n"))))
    assert load("-").tolist() == [1.5, 2]
