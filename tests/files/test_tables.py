import csv
import io
import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchpps.files.numerals import Notation
from torchpps.files.tables import read_points, read_table
from torchpps.results.export import csv_text

NAMES = ["mass", "sag"]
POINTS = [[1234.5, 0.25], [-2.125, 1e-5], [3, 7]]
CLEAN = "mass,sag\n1234.5,0.25\n-2.125,1e-05\n3,7\n"
BARE = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "no header": BARE,
    "other names": "f1,f2\n" + BARE,
    "semicolons and decimal commas": EUROPEAN,
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"1234,5","0,25"\n"-2,125","1e-05"\n3,7\n',
    "aligned": "  mass    sag\n1234.5\t\t0.25 \n -2.125 \t1e-05\n 3\t7\n",
    "comma and space": CLEAN.replace(",", ", "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "margins": ",,\n,mass,sag\n,1234.5,0.25\n,-2.125,1e-05\n,3,7\n",
    "title": "Front of run 3\n\n" + CLEAN,
    "title without header": "Front of run 3\n" + BARE.replace(",", " "),
    "spreadsheet title": "sep=;\nFront, final;\n" + EUROPEAN,
    "units": CLEAN.replace("sag\n", "sag\n(kg),(m)\n"),
    "numpy comments": "# 3 points\n# sag mass\n0.25 1234.5\n# more\n1e-05 -2.125\n7 3\n",
    "pandas index": ",0,1\n0,1234.5,0.25\n1,-2.125,1e-05\n2,3,7\n",
    "other columns": "seed,SAG,note,Mass\n0,0.25,a b,1234.5\n0,1e-05,,-2.125\n1,7,c,3\n",
    "joined files": CLEAN.replace("\n3,", "\nmass,sag\n3,"),
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "typeset": EUROPEAN.replace("1234", "1\u202f234").replace("-2", "\u22122"),
    "Fortran": BARE.replace("1e-05", "0.1D-04"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "BOM": BARE.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "case and units": "Sag (mm),MASS [kg]\n0.25,1234.5\n1e-05,-2.125\n7,3\n",
    "bare units": "sag_mm;Mass / kg\n0.25;1234.5\n1e-05;-2.125\n7;3\n",
    "one name in its place": "Mass (kg),deflection\n" + BARE,
    "numpy's print": str(np.array(POINTS)),
    "numpy's repr": repr(np.array(POINTS)),
    "numpy's print under names": "sag mass\n" + str(np.array(POINTS)[:, ::-1]),
    "numpy's scalars": str([list(row) for row in np.array(POINTS)]),
    "a row a line": "\r\n".join(map(str, np.array(POINTS))),
    "torch's repr": repr(torch.tensor(POINTS, dtype=torch.float64)),
    "JSON": json.dumps(POINTS, indent=1),
    "tuples": str(list(map(tuple, POINTS))),
    "a code page": CLEAN.replace("mass,sag", "Maße,Länge (µm)").encode("cp1252"),
    "legacy title": ("Träger\n" + CLEAN).encode("cp1252"),
}

REFUSALS = {
    "": "no row of numbers",
    "mass,sag\n": "no row of numbers",
    "1,2,3\n": "3 columns, expected 2",
    "0,5,1,5\n": "semicolons with decimal commas",
    "1,2\n3,4,5\n6,7\n": "line 2 has 3 cells",
    "mass,sag\n1,oops\n3,4\n": "line 2, column 2 .sag.: expected a number",
    "mass,sag\n#DIV/0!,2\n3,4\n": "line 2, column 1",
    "1,2\n3\n4,5\n": "line 2, column 2: .* empty cell",
    "1,2\nnan,4\n": "line 2.* not finite",
    "1,234\t2,345\n": "decimals or thousands",
    "0,5;1.234\n": "decimals or thousands",
    "0,1\n0.5,0.25\n1.0,0.0\n": "header of column numbers or a point",
    "sag,weight\n1,2\n": "'sag' where 'mass' is expected",
    "Sag (mm),weight\n1,2\n": "'Sag .mm.' where 'mass' is expected",
    "f2,f1\n1,2\n": "'f2' where 'mass' is expected",
    "[[1. 2.]\n ...\n [3. 4.]]": "printed with '...'",
    "[[1. 2.]\n [3. nan]]": "line 2.* not finite",
    "mass,sag,mass\n1,2,3\n": "2 columns named 'mass'",
    "PK\x03\x04\x14\0\0\0 a workbook": "not a text table",
    "f1,f2,note\n1,2,a\0b\n": "holds a null character",
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points(saved, form):
    points = read_points(saved(FORMS[form]), NAMES)
    assert points.dtype == torch.float64
    assert points.tolist() == POINTS


@pytest.mark.parametrize(("content", "cause"), REFUSALS.items())
def test_a_refusal_names_the_cause(saved, content, cause):
    with pytest.raises(ValueError, match=cause):
        read_points(saved(content), NAMES)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"cannot read .*absent\.csv"):
        read_table(tmp_path / "absent.csv")


def test_a_front_may_begin_with_the_point_0_1(saved):
    assert read_points(saved("0,1\n0.5,0.5\n1,0\n"), NAMES).tolist()[0] == [0, 1]


def test_variables_may_be_counted_from_one(saved):
    assert read_points(saved("x1,x2\n5,6\n"), ["x0", "x1"]).tolist() == [[5, 6]]


@pytest.mark.parametrize("content", ["cost\n0.5\n2\n", 'cost\n"0,5"\n2\n'])
def test_one_column(saved, content):
    assert read_points(saved(content), ["cost"]).tolist() == [[0.5], [2]]


def test_text_columns_keep_their_text_and_line(saved):
    table = read_table(saved("Results\nproblem;algorithm;igd\n\ncf1;GA 2;0,5\n#2;0.3;inf\n"))
    assert table.header == ("problem", "algorithm", "igd")
    assert table.rows == ((4, ("cf1", "GA 2", "0,5")), (5, ("#2", "0.3", "inf")))
    assert [table.number(row, 2) for row in table.rows] == [0.5, math.inf]


def test_a_windows_code_page_is_read(saved):
    assert read_table(saved("name,igd\nMüller,1\n".encode("cp1252"))).rows[0].cells[0] == "Müller"
    path = saved("Ширина (мм);длина\n1;2\n".encode("cp1251"))
    assert read_points(path, ["длина", "ширина"]).tolist() == [[2, 1]]


LABELS = {
    "gb18030": ["改进算法", "本文"],
    "cp932": ["提案手法", "アルゴリズム"],
    "cp949": ["제안기법", "기존"],
    "cp1251": ["Наш метод", "балка"],
    "cp1254": ["geli\u015ftirilmi\u015f yakla\u015f\u0131m", "a\u011f\u0131rl\u0131k"],
}


def labels_read(saved, labels, encoding):
    text = "".join(f"mw1,{label},{seed},0.5\n" for label in labels for seed in range(9))
    table = read_table(saved(f"problem,algorithm,seed,igd\n{text}".encode(encoding)))
    return [row.cells[1] for row in table.rows[::9]]


@pytest.mark.parametrize(("encoding", "labels"), LABELS.items())
def test_another_code_page_is_guessed_and_named(saved, encoding, labels):
    for some in (labels, labels[:1], labels[1:]):
        with pytest.warns(UserWarning, match=f"encoding {encoding}, which gives '{some[0]}'"):
            assert labels_read(saved, some, encoding) == some


@pytest.mark.filterwarnings("error")
def test_western_labels_need_no_warning(saved):
    labels = ["Größe", "méthode à côté", "µGA", "NSGA\N{EN DASH}II", "função", "90 °C"]
    assert labels_read(saved, labels, "cp1252") == labels


def test_a_name_with_a_line_break_stays_in_its_row():
    rows = [["a\rb", "c\nd"], ["1", "2"]]
    assert list(csv.reader(io.StringIO(csv_text(rows), newline=""))) == rows


def test_undecodable_data_is_refused(saved):
    with pytest.raises(ValueError, match=r"line 2 .* UTF-8"):
        read_table(saved(b"name,igd\nM\x81ller,1\n"))


def test_rows_that_numpy_wraps_are_whole(saved):
    points = np.arange(60).reshape(2, 30) / 8
    assert read_points(saved(str(points)), [f"x{i}" for i in range(30)]).tolist() == points.tolist()


@pytest.mark.parametrize("header", ["f1,f2,f3", "F1 (kg),F2,F3 (m)", "f0,f1,f2"])
def test_a_front_with_another_objective_is_refused(saved, header):
    with pytest.raises(ValueError, match="has only f1 to f2"):
        read_points(saved(f"{header}\n1,2,3\n"), ["f1", "f2"])


def test_a_header_that_is_half_matched_and_out_of_place_is_refused(saved):
    names = ["thickness", "width", "load"]
    path = saved("width (mm),thickness (mm),load (N)\n1,2,3\n")
    assert read_points(path, names).tolist() == [[2, 1, 3]]
    with pytest.raises(ValueError, match="'Width' where 'thickness' is expected"):
        read_points(saved("Width,Thickness,Force\n1,2,3\n"), names)


@pytest.mark.parametrize("header", ["beam width,beam thickness", "WidthMM,ThicknessMM"])
def test_a_heading_that_mentions_another_name_is_refused(saved, header):
    path = saved(f"{header}\n1,2\n")
    assert read_points(path, ["width", "thickness"]).tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="where 'thickness' is expected"):
        read_points(path, ["thickness", "width"])


def test_an_index_in_brackets_is_no_unit(saved):
    assert read_points(saved("W[1],W[0]\n5,6\n"), ["w[0]", "w[1]"]).tolist() == [[6, 5]]


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:.3f}", "{:.17E}", "{:,.2f}"]))
def test_numbers_agree_with_python(number, style):
    text = style.format(number)
    assert Notation.of([text], "\t").parse(text) == float(text.replace(",", ""))


@pytest.mark.parametrize("label", ["=1+1", "+x", "-x", "@x", "'=x", "'5", 'a, "b"', "a_b & 5%"])
def test_written_labels_stay_text_and_read_back(saved, label):
    text = csv_text([["name", "value"], [label, -0.1]])
    cell, number = list(csv.reader(io.StringIO(text)))[1]
    assert cell[0] not in "=+-@"
    assert number == "-0.1"
    assert read_table(saved(text)).rows[0].cells == (label, "-0.1")
