"""Past the limits, the refusal comes before the memory is taken."""

import os
import tracemalloc

import numpy as np
import pytest
from scipy import io, sparse

from hopsight import load
from hopsight.errors import Refused
from hopsight.files.matrix import read_matrix
from hopsight.files.tables import table_building
from hopsight.util.capacity import MAX_FILE_BYTES, MAX_NUMBERS, MAX_SCENARIO_BYTES, MAX_STATES


def refusal_in_little_memory(path):
    tracemalloc.start()
    try:
        with pytest.raises(Refused) as refusal:
            load(path) if path.suffix == ".yaml" else read_matrix(path.name, path.parent, pytest.fail)
        assert tracemalloc.get_traced_memory()[1] < 16 * 2**20
    finally:
        tracemalloc.stop()
    return str(refusal.value)


@pytest.mark.parametrize(("name", "limit"), [("m.csv", MAX_FILE_BYTES), ("s.yaml", MAX_SCENARIO_BYTES)])
def test_too_many_bytes(tmp_path, name, limit):
    with (tmp_path / name).open("wb") as file:
        file.truncate(limit + 1)
    assert f"has {limit + 1:,} bytes, and the limit is {limit:,}" in refusal_in_little_memory(tmp_path / name)


@pytest.mark.parametrize(
    ("size", "message"), [(MAX_STATES + 1, "2,000 states"), (10_000, "50,000,000 numbers")]
)
@pytest.mark.parametrize("name", ["m.mtx", "m.mat", "m.npz", "m.npy", "octave.txt"])
def test_a_small_file_that_declares_a_large_matrix(tmp_path, name, size, message):
    matrix = sparse.csc_matrix(([1.0], ([0], [0])), shape=(size, size))
    io.mmwrite(tmp_path / "m.mtx", matrix)
    io.savemat(tmp_path / "m.mat", {"A": matrix})
    sparse.save_npz(tmp_path / "m.npz", matrix)
    with (tmp_path / "m.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": matrix.shape}
        np.lib.format.write_array_header_1_0(file, header)
    (tmp_path / "octave.txt").write_text(
        f"# name: A\n# type: sparse matrix\n# nnz: 1\n# rows: {size}\n# columns: {size}\n1 1 1\n"
    )
    refusal = refusal_in_little_memory(tmp_path / name)
    assert f"is {size} x {size}" in refusal and message in refusal


def test_the_largest_model_is_taken(tmp_path):
    io.mmwrite(tmp_path / "m.mtx", sparse.eye(MAX_STATES))
    assert read_matrix("m.mtx", tmp_path, pytest.fail).trace() == MAX_STATES


def test_too_many_cells(tmp_path):
    path = tmp_path / "m.csv"
    with path.open("wb") as file:
        for _ in range(MAX_NUMBERS // 100_000 + 1):
            file.write(b"0,0,0,0\n" * 25_000)
    refusal = refusal_in_little_memory(path)
    path.unlink()
    assert "has more than 50,000,000 cells" in refusal


def test_a_table_is_not_read_to_its_end_once_it_has_too_many_states(tmp_path, monkeypatch):
    monkeypatch.setattr(table_building, "MAX_STATES", 3)
    (tmp_path / "m.txt").write_text("1 1 1 1 1\n" * 10_000 + "1 1 1 1 1 1\n")
    with pytest.raises(Refused, match="has 5 columns and over 3 rows"):
        read_matrix("m.txt", tmp_path, pytest.fail)


def test_too_many_values_in_a_scenario(tmp_path):
    (tmp_path / "s.yaml").write_text("plant: {A: [" + "0," * 1_000_001 + "]}")
    assert "Put large matrices in files" in refusal_in_little_memory(tmp_path / "s.yaml")


def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "m.csv")
    assert "is a pipe or a device" in refusal_in_little_memory(tmp_path / "m.csv")
