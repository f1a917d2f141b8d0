"""Formats that store arrays: MATLAB, Octave, NumPy and Matrix Market."""

import pickle
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from hopsight.errors import Refused
from hopsight.files.matrix import read_matrix

A = np.array([[1.0, 0, 3], [4, 5, 0]])  # not square, so that a transposition shows


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(reference):
    matrix = read_matrix(reference, Path(), pytest.fail)
    assert matrix.dtype == np.float64
    return matrix.tolist()


def refusal(reference):
    with pytest.raises(Refused) as caught:
        read(reference)
    return str(caught.value)


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
@pytest.mark.parametrize("value", [A, A.astype("i2"), A.astype("f4"), A + 0j, sparse.csc_matrix(A)])
def test_mat_up_to_v7(options, value):
    io.savemat("m.mat", {"B": np.eye(2), "A": value}, **options)
    assert read("m.mat:A") == A.tolist()


def element(order, kind, data):
    return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)


def write_v5(order, *variables):
    """Each variable is its class and its parts. SciPy writes neither big-endian files nor objects."""
    content = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HH", 0x0100, 0x4D49)
    for code, parts in variables:
        parts = [(6, struct.pack(order + "II", code, 0)), *parts]
        content += element(order, 14, b"".join(element(order, *part) for part in parts))
    Path("m.mat").write_bytes(content)


def dense(order):
    return 6, [(5, struct.pack(order + "ii", *A.shape)), (1, b"A"), (9, A.astype(order + "f8").tobytes("F"))]


def test_big_endian_mat():
    write_v5(">", dense(">"))
    assert read("m.mat") == A.tolist()


def test_an_ss_object_is_explained_and_does_not_hide_its_neighbours():
    handle = [(6, struct.pack("<II", 13, 0)), (5, struct.pack("<ii", 1, 1)), (1, b""), (6, bytes(4))]
    inside = b"".join(element("<", *part) for part in handle)
    write_v5("<", (17, [(1, b"sys"), (1, b"MCOS"), (1, b"ss"), (14, inside)]), dense("<"))
    assert "m.mat:sys is a MATLAB ss object" in refusal("m.mat:sys")
    assert "ssdata(sys)" in refusal("m.mat:sys.A")
    assert read("m.mat:A") == A.tolist()


def write_v73():
    def tagged(node, kind):
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File("m.mat", "w", userblock_size=512) as file:
        file.create_group("#refs#")
        tagged(file.create_dataset("A", data=A.T), "double")
        tagged(file.create_dataset("sys", data=np.zeros((1, 6), "u4")), "ss")
        tagged(tagged(file.create_group("rig"), "struct").create_dataset("A", data=A.T.astype("i1")), "int8")
        group, packed = tagged(file.create_group("S"), "double"), sparse.csc_matrix(A)
        group.attrs["MATLAB_sparse"] = len(A)
        group.update(data=packed.data, ir=packed.indices, jc=packed.indptr)
    with open("m.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("name", ["A", "S", "rig.A"])
def test_mat_v73(name):
    write_v73()
    assert read(f"m.mat:{name}") == A.tolist()


def test_mat_v73_refusals():
    write_v73()
    assert "is a MATLAB ss object" in refusal("m.mat:sys")
    assert refusal("m.mat:B") == "m.mat has no variable 'B'. It holds A, S, rig, sys."


def test_fields_of_structs():
    io.savemat("m.mat", {"rig": {"A": A, "inner": {"S": sparse.csc_matrix(A)}}})
    assert read("m.mat:rig.A") == read("m.mat:rig.inner.S") == A.tolist()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("", "m.mat holds A, rig, z, cube, text, none, gap. Name one, as in m.mat:A."),
        ("a", "m.mat has no variable 'a'. It holds A, rig,"),
        ("rig", "m.mat:rig is a struct with the fields A, B."),
        ("rig.C", "m.mat:rig has no field 'C'. It has A, B."),
        ("A.B", "m.mat:A is not a struct"),
        ("z", "m.mat:z, row 1, column 2: 2j is complex."),
        ("cube", "m.mat:cube has 3 dimensions (2 x 2 x 2)."),
        ("text", "m.mat:text is of the class 'char'."),
        ("none", "m.mat:none is empty"),
        ("gap", "m.mat:gap, row 1, column 2 is nan."),
    ],
)
def test_refused_variables(name, message):
    variables = {"A": A, "rig": {"A": A, "B": A}, "z": [1, 2j], "cube": np.ones((2, 2, 2)), "text": "hi"}
    io.savemat("m.mat", variables | {"none": np.zeros((0, 0)), "gap": [1, np.nan]})
    assert message in refusal(f"m.mat:{name}")


def test_ascii_under_the_suffix_mat():
    np.savetxt("m.mat", A)
    assert read("m.mat") == A.tolist()


OCTAVE = {
    "A": "matrix\n# rows: 2\n# columns: 3\n 1 0 3\n 4 5 0",
    "rig": "scalar struct\n# ndims: 2\n 1 1\n# length: 1\n# name: A\n# type: scalar\n7",
    "I": "diagonal matrix\n# rows: 2\n# columns: 2\n1\n2",
    "S": "sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 2\n2 1 4\n1 2 3",
    "N": "int32 matrix\n# ndims: 2\n 2 2\n  1\n  2\n  3\n  4",
    "r": "double_range\n# base, limit, increment\n1 2 0.5",
    "z": "complex scalar\n(1,2)",
    "sys": "class\n# classname: ss\n# length: 1\n# name: a\n# type: scalar\n1",
}


def write_octave():
    blocks = (f"# name: {name}\n# type: {block}\n\n\n" for name, block in OCTAVE.items())
    Path("m.mat").write_text("# Created by Octave 8.4.0\n" + "".join(blocks))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("A", A.tolist()),
        ("rig.A", [[7]]),
        ("I", [[1, 0], [0, 2]]),
        ("S", [[0, 3], [4, 0]]),
        ("N", [[1, 3], [2, 4]]),
        ("r", [[1, 1.5, 2]]),
    ],
)
def test_octave_text(name, expected):
    write_octave()
    assert read(f"m.mat:{name}") == expected


def test_octave_refusals():
    write_octave()
    assert "m.mat:z is complex" in refusal("m.mat:z")
    assert "ssdata" in refusal("m.mat:sys")
    assert refusal("m.mat:a") == "m.mat has no variable 'a'. It holds A, rig, I, S, N, r, z, sys."


@pytest.mark.parametrize("value", [A, np.asfortranarray(A), A.astype(">f8"), A.astype("u1"), A[0]])
def test_numpy(value):
    np.save("m.npy", value)
    np.savez("one.npz", value)
    np.savez_compressed("two.npz", B=np.eye(2), A=value)
    assert read("m.npy") == read("one.npz") == read("two.npz:A") == value.tolist()


def test_sparse_npz():
    sparse.save_npz("m.npz", sparse.csr_matrix(A))
    assert read("m.npz") == A.tolist()


def test_nothing_is_unpickled():
    np.save("objects.npy", np.array([{}], dtype=object))
    Path("pickle.npy").write_bytes(pickle.dumps(A))
    assert "holds pickled Python objects" in refusal("objects.npy")
    assert "is a Python pickle" in refusal("pickle.npy")


def test_text_in_an_array():
    np.save("m.npy", ["1", "2"])
    assert "holds text, dates, records or objects" in refusal("m.npy")


@pytest.mark.parametrize("name", ["m.npy", "m.npz", "m.mat"])
def test_a_file_cut_short(name):
    np.save("m.npy", A)
    np.savez("m.npz", A=A)
    io.savemat("m.mat", {"A": A})
    Path(name).write_bytes(Path(name).read_bytes()[:-20])
    assert refusal(name).startswith(f"{name} is damaged")


@pytest.mark.parametrize("pack", [np.array, sparse.coo_matrix])
@pytest.mark.parametrize(
    ("symmetry", "matrix"),
    [
        ("general", A.tolist()),
        ("symmetric", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("skew-symmetric", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
    ],
)
def test_matrix_market(pack, symmetry, matrix):
    io.mmwrite("m.mtx", pack(matrix), symmetry=symmetry)
    assert read("m.mtx") == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 5\n", "declares 2 entries and has 1"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n0 1 5\n", "has an entry at (0, 1)"),
        ("%%MatrixMarket of the rig\n2 2 1\n1 1 5\n", "has to begin like '%%MatrixMarket matrix"),
        ("2 2 1\n1 1 5\n", "does not begin with %%MatrixMarket"),
    ],
)
def test_refused_matrix_market(text, message):
    Path("m.mtx").write_text(text)
    assert message in refusal("m.mtx")
