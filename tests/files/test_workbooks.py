"""Matrices and recordings in .xlsx files."""

from datetime import datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from hopsight.errors import Refused
from hopsight.files.matrix import read_matrix
from hopsight.recordings.recording import read_recording

A = [[1.234, -2], [0.1 + 0.7, 1e-20]]


def write(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")


def matrix(folder, reference="book.xlsx"):
    return read_matrix(reference, folder, pytest.fail).tolist()


@pytest.mark.parametrize(
    "rows",
    [A, [["The rig"], [], [None, "x1", "x2"], [None, *A[0]], [None, *A[1]]], [[1.234, "-2,0"], A[1]]],
    ids=["bare", "under a title", "a number stored as text"],
)
def test_the_one_sheet_with_numbers(tmp_path, rows):
    write(tmp_path, Notes=[["Measured in May"]], Data=rows)
    assert matrix(tmp_path) == A


def test_pandas_labels_are_left_out(tmp_path):
    pd.DataFrame(A).to_excel(tmp_path / "book.xlsx")
    assert matrix(tmp_path) == A


def test_choosing_a_sheet(tmp_path):
    write(tmp_path, Noise=[[1]], Dynamics=A)
    assert matrix(tmp_path, "book.xlsx:dynamics") == A
    with pytest.raises(Refused, match=r"numbers on the sheets Noise, Dynamics\. Name one"):
        matrix(tmp_path)
    with pytest.raises(Refused, match="Did you mean 'Dynamics'"):
        matrix(tmp_path, "book.xlsx:Dynamic")


def test_a_formula_with_no_result_is_no_gap(tmp_path):
    write(tmp_path, Data=[[1, 2], [3, "=A1+1"]])
    with pytest.raises(Refused, match="cell B2: the formula has no stored result"):
        matrix(tmp_path)


def test_old_workbooks_are_named(tmp_path):
    (tmp_path / "book.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    with pytest.raises(Refused, match=r"Save it as plain \.xlsx or CSV"):
        matrix(tmp_path, "book.xls")


@pytest.mark.parametrize(
    ("first", "last"),
    [
        (0, 2),
        (datetime(2024, 2, 1, 23, 59, 59), datetime(2024, 2, 2, 0, 0, 1)),
        (time(10, 0, 59), time(10, 1, 1)),
        (timedelta(hours=30), timedelta(hours=30, seconds=2)),
    ],
)
def test_recordings(tmp_path, first, last):
    write(tmp_path, Log=[["Rig 2"], ["Time", "a", "b"], [first, 1.234, -2], [last, 3]])
    sensors = {"a": [""], "b": [""]}
    recording = read_recording(tmp_path / "book.xlsx", sensors=sensors, states=[], period=1, warn=pytest.fail)
    assert_array_equal(recording.readings, [[1.234, -2], [nan, nan], [3, nan]])
