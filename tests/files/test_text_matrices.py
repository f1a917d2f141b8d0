"""Matrices in text: literals, and tables however they were saved."""

import codecs

import numpy as np
import pandas as pd
import pytest

from hopsight.errors import Refused
from hopsight.files.matrix import read_matrix

A = [[0.95, -1234.5], [0.0, 1e-4]]
CLEAN = "0.95,-1234.5\n0,0.0001\n"


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, notes):
    def read(content, name="m.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(name, tmp_path, notes.append).tolist()

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_encodings_and_line_ends(read, notes, encoding, line_end):
    assert read(("# Höhe in µm\n" + CLEAN).replace("\n", line_end).encode(encoding)) == A
    assert not notes


FORMS = {
    "writematrix": CLEAN,
    "no final line end": CLEAN.strip(),
    "save -ascii": "   9.5000000e-01  -1.2345000e+03\n   0.0000000e+00   1.0000000e-04\n",
    "save -ascii -tabs": "   9.5000000e-01\t  -1.2345000e+03\t\n   0.0000000e+00\t   1.0000000e-04\t\n",
    "writetable": "Var1,Var2\n" + CLEAN,
    "writetable with row names": "Row,x1,x2\nx1,0.95,-1234.5\nx2,0,0.0001\n",
    "semicolons and decimal commas": "0,95;-1234,5\n0;0,0001\n",
    "tabs and decimal commas": "0,95\t-1234,5\n0\t1,00E-04\n",
    "spaces and decimal commas": "0,95 -1234,5\n0 0,0001\n",
    "quoted decimal commas": '"0,95","-1234,5"\n"0","0,0001"\n',
    "thousands in English": '0.95,"-1,234.5"\n0,0.0001\n',
    "thousands in German": "0,95;-1.234,5\n0;0,0001\n",
    "thousands in French": "0,95;-1\u202f234,5\n0;0,0001\n",
    "accounting": "0.95\t(1234.5)\n0\t0.0001\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "Fortran": "0.95D+00 -1.2345D+03\n0.0d0 1.0D-04\n",
    "Fortran with three digits of exponent": "0.95+000 -1.2345+003\n0.0 0.1-003\n",
    "a space after each comma": CLEAN.replace(",", ", "),
    "a trailing separator": CLEAN.replace("\n", ",\n"),
    "rows that end in semicolons": CLEAN.replace("\n", ";\n"),
    "Excel's sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "a title": "Dynamics of the rig\n\nx1,x2\n" + CLEAN,
    "comments": "% A\n0.95 -1234.5 % first row\n# more\n0 0.0001\n",
    "away from the sheet's corner": ",,\n,0.95,-1234.5\n,0,0.0001\n,,\n",
    "a script": "% the rig\nA = [0.95 -1234.5  % first row\n     0 ...\n 1e-4];\n",
    "NumPy's print": "[[ 9.5e-01 -1.2345e+03]\n [ 0.0 1.0e-04]]\n",
    "NumPy's repr": "array([[0.95, -1234.5],\n       [0., 1e-4]])\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_need_no_warning(read, notes, form):
    assert read(FORMS[form]) == A
    assert not notes


@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"header": "x1 x2", "footer": "end"}])
def test_savetxt_keeps_every_digit(tmp_path, options):
    matrix = np.random.default_rng(0).normal(size=(3, 2))
    np.savetxt(tmp_path / "m.txt", matrix, **options)
    assert np.array_equal(read_matrix("m.txt", tmp_path, pytest.fail), matrix)


@pytest.mark.parametrize("labels", [None, ["x1", "x2"]])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_pandas_labels_are_left_out(read, labels, options):
    assert read(pd.DataFrame(A, labels, labels).to_csv(**options)) == A


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("0,1\n1.5,2.0\n3.0,4.0\n", [[1.5, 2], [3, 4]], "line 1: '0, 1' is read as a header"),
        ("0,1\n1,2\n3,4\n", [[0, 1], [1, 2], [3, 4]], "though it may be a header"),
        ("x1,1,2\nx2,3,4\n", [[1, 2], [3, 4]], "'x1' and the cells below it are read as labels"),
        ("a,b,Remarks\n1,2,checked\n3,4,\n", [[1, 2], [3, 4]], "the column 'Remarks' holds text"),
        ("time,u\n0,5\n0.1,6\n", [[5], [6]], "the column 'time' is left out"),
        ("1,2\n,\n3,4\n", [[1, 2], [3, 4]], "line 2: skipped a row of empty cells"),
        ("a,b\n1,2\nTotal,2\n", [[1, 2]], "line 3: skipped the row 'Total'"),
        ("0,5\n0,05\n", [[0.5], [0.05]], "one column with decimal commas"),
        ("-0,5\n1,25\n", [[-0.5], [1.25]], "one column with decimal commas"),
        ("2\n1,25\n", [[2], [1.25]], "one column with decimal commas"),
    ],
)
def test_a_guess_comes_with_a_warning(read, notes, text, expected, note):
    assert read(text) == expected
    assert len(notes) == 1 and note in notes[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n-2,-3\n", [[0, 1], [-2, -3]]),
        ("1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,2;\n3,4;\n", [[1, 2], [3, 4]]),
        ("1.234;2.345\n", [[1.234, 2.345]]),
        ("1,234;0,5\n", [[1.234, 0.5]]),
    ],
)
def test_look_alikes(read, notes, text, expected):
    assert read(text) == expected
    assert not notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,234;2,345\n", "line 1, column 1: '1,234' may mean 1.234 or 1234"),
        ("# A\n1,2\n3,NaN\n", "line 3, column 2 is 'NaN'. Every entry"),
        ("1,#DIV/0!\n3,4\n", "line 1, column 2 is '#DIV/0!'"),
        ("1,,2\n3,4,5\n", "line 1, column 2 is empty"),
        ("1+2i,3\n1,1\n", "line 1, column 1: '1+2i' is complex"),
        ("a,b\n50%,1\n20%,3\n", "line 2, column 'a': '50%' is not a number"),
        ("pi,0\n0,1\n", "line 1, column 1: 'pi' is not a number"),
        ("1_0,2\n3,4\n", "'1_0' is not a number"),
        ("1 2\n3\n", "line 2 has only 1 of 2 entries"),
        ("1,2\n3,4,5\n", "line 2 has 3 cells, but the first row has 2"),
        ('"1,2\n', "line 1: the quotes do not pair up"),
        ("A =\n\n   1.0e+03 *\n\n  1.0000  0.5000\n", "'1.0e+03 *', so it is MATLAB's rounded display"),
        ("[[1 2 ... 9]\n [3 4 ... 9]]", "was printed with '...'"),
        ("x1,x2\n", "has no rows of numbers"),
        ("", "is empty"),
        (b"1,2\n3,\x014\n", "not a text file: line 2 holds the byte 0x01"),
        (codecs.BOM_UTF16_LE + b"1\0\0\xd8", "is damaged, or is not text"),
    ],
)
def test_refused_tables(read, content, message):
    with pytest.raises(Refused) as refusal:
        read(content)
    assert "m.csv" in str(refusal.value) and message in str(refusal.value)


@pytest.mark.parametrize(
    ("literal", "expected"),
    [
        ("[1 0; -2 1]", [[1, 0], [-2, 1]]),
        ("[1,0;-2,1;]", [[1, 0], [-2, 1]]),
        ("1 0; -2 1", [[1, 0], [-2, 1]]),
        ("[1 -2]'", [[1], [-2]]),
        ("[1.0D+01 .5]", [[10, 0.5]]),
        ("np.array([[1, 0], [-2, 1]])", [[1, 0], [-2, 1]]),
    ],
)
def test_literals(tmp_path, literal, expected):
    assert read_matrix(literal, tmp_path, pytest.fail).tolist() == expected


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("[1 0; 0]", "row 2 has 1 entries, but row 1 has 2"),
        ("[1 - 2]", "row 1, column 2: '-' is not a finite number"),
        ("[1 NaN]", "row 1, column 2: 'NaN' is not a finite number"),
        ("[1 2i]", "row 1, column 2: '2i' is complex"),
        ("[1,5 2,5]", "a comma that may be a decimal mark"),
        ("[0,05; 0,5]", "a comma that may be a decimal mark"),
        ("0,5", "'0,5' may be one number or two. Write 0.5 or [0, 5]."),
        ("[1 2", "is not one matrix in one pair of brackets"),
        ("[]", "is empty"),
        ("0.1*eye(2)", "expressions are not evaluated"),
        ("diag([1 2])", "expressions are not evaluated"),
        ("plnat.csv", "Did you mean 'plant.csv'?"),
        ("plant.csv:A", "holds one table and no variables. Leave out ':A'."),
        (".", "is a folder"),
    ],
)
def test_refused_references(tmp_path, reference, message):
    (tmp_path / "plant.csv").write_text(CLEAN)
    with pytest.raises(Refused) as refusal:
        read_matrix(reference, tmp_path, pytest.fail)
    assert message in str(refusal.value)


@pytest.mark.parametrize("reference", ["my data/A (2).csv", "my data\\A (2).csv"])
def test_paths_with_spaces_and_backslashes(tmp_path, reference):
    (tmp_path / "my data").mkdir()
    (tmp_path / "my data" / "A (2).csv").write_text(CLEAN)
    assert read_matrix(reference, tmp_path, pytest.fail).tolist() == A
