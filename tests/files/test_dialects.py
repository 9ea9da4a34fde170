"""Tables and variables as pandas, R, Octave and Fortran write them."""

import gzip
import io
import itertools
import json
import os
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from lstrs_gpu import load
from lstrs_gpu._files import matrix_market, rows
from tests.support import tables
from tests.support.judge import dense
from tests.support.problems import SHARED

FAULTS = SHARED.parent / "faults" / "files"


def assert_read(path, expected, may_doubt=False, **told):
    """Untold it is right, or a warning or refusal names an option. Told, it is right."""
    expected = np.squeeze(expected).tolist()
    found, said = tables.outcome(load, path)
    assert found == expected or (may_doubt and "=" in said), (said, path.read_text()[:200])
    assert tables.outcome(load, path, **told) == (expected, ""), path.read_text()[:200]


@pytest.mark.parametrize("seed", range(20))
def test_no_table_is_silently_misread(seed, tmp_path):
    for text, values, may_doubt, told in tables.dialects(seed):
        (tmp_path / "table.txt").write_text(text)
        assert_read(tmp_path / "table.txt", values, may_doubt, **told)


@pytest.mark.parametrize("missing", ["", "NA", "nan", "?", "********", "-", "1.5000-2.2500", "x"])
@pytest.mark.parametrize("mark", [",", "\t", " ", ";"])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_no_row_vanishes(missing, mark, width, tmp_path):
    for row, column, header in itertools.product(range(3), range(width), (0, 1)):
        cells = [[f"{i + j}.5" for j in range(width)] for i in range(3)]
        cells[row][column] = missing or ('""' if width == 1 else "")
        if (missing, width, row) != ("x", 1, 0):
            lines = [list("abc"[:width])] * header + cells
            (tmp_path / "t.txt").write_text("".join(mark.join(line) + "\n" for line in lines))
            found, said = tables.outcome(load, tmp_path / "t.txt")
            assert "line" in said
            # Under a name, these may also be a unit or a rule.
            assert found is None or (missing in ("-", "********") and header and width == 1)


def test_a_row_of_missing_values_is_refused_or_left_out(tmp_path):
    pd.DataFrame([[1.5, 2], [None, None], [3, 4]], columns=["a", "b"]).to_csv(
        tmp_path / "t.csv", index=False
    )
    with pytest.raises(ValueError, match=r"line 3.*skip_empty"):
        load(tmp_path / "t.csv")
    assert load(tmp_path / "t.csv", skip_empty=True).tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 0\n",
        "0\n0.10000000000000001\n",
        "0\n1.5\n2\n",
        "My matrix\n4 1 0\n1 4 1\n",
        "1,2.5\n2,3.5\n3,1\n",
    ],
)
@pytest.mark.filterwarnings("error")
def test_plain_data_that_resembles_labels(text, tmp_path):
    (tmp_path / "t.txt").write_text(text)
    expected = np.loadtxt(io.StringIO(text.replace(",", " ")), skiprows=(text[0] == "M" and 1) or 0)
    assert np.array_equal(load(tmp_path / "t.txt"), expected)


@pytest.mark.skipif(not FAULTS.exists(), reason="the shared files are not there")
def test_the_shared_files():
    for name, facts in json.loads((FAULTS / "expected.json").read_text()).items():
        found, said = tables.outcome(load_dense, FAULTS / name, variable=facts.get("variable"))
        if facts.get("refuse"):
            assert found is None, name
        else:
            assert found == facts["value"] or (facts.get("may_refuse") and said), name


def load_dense(path, **options):
    return dense(load(path, **options))


A = np.array([[4.5, -1.25, 0], [-1.25, 3, 2.5], [0, 2.5, 12.5], [1, 2, 3]])
OCTAVE = """# Created by Octave
# name: note
# type: string
# elements: 1
# length: 2
hi

# name: Problem
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: A
# type: sparse complex matrix
# nnz: 2
# rows: 2
# columns: 2
2 1 (1,2)
1 2 (1,-2)

# name: b
# type: int32 matrix
# ndims: 2
 2 1
  5
  6

# name: D
# type: diagonal matrix
# rows: 2
# columns: 2
3
4

# name: r
# type: double_range
# base, limit, increment
0 0.29999999999999999 0.10000000000000001
"""


def test_octave_variables(tmp_path):
    (path := tmp_path / "all.mat").write_text(OCTAVE)
    assert load(path).toarray().tolist() == [[0, 1 - 2j], [1 + 2j, 0]]
    assert load(path, variable="b").tolist() == [5, 6]
    assert load(path, variable="D").toarray().tolist() == [[3, 0], [0, 4]]
    assert load(path, variable="r").tolist() == [0, 0.1, 0.2, 0.3]
    path.write_text(OCTAVE.replace("3\n4\n", "3\n"))
    with pytest.raises(ValueError, match="cut short"):
        load(path, variable="D")


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_files_from_octave_itself(tmp_path):
    made = {
        "A": A,
        "sparse(A)": A,
        "single(A)": A,
        "int8(4*A)": 4 * A,
        "A>0": A > 0,
        "A*(1+2i)": A * (1 + 2j),
        "diag([1 2i])": np.diag([1, 2j]),
        "eye(3)(:,[2 3 1])": np.eye(3)[:, [1, 2, 0]],
        "eye(3)([2 3 1],:)": np.eye(3)[[1, 2, 0]],
        "5:-2:0": [5, 3, 1],
        "sparse(2,3)": np.zeros((2, 3)),
        "reshape(1:12,2,3,2)": np.arange(1, 13).reshape((2, 3, 2), order="F"),
    }
    script = f"A={str(A.tolist()).replace('], [', ';')}; c={{1,'a',{{A}}}}; s.t.u=A;"
    script += "".join(f"v{i}={code};" for i, code in enumerate(made))
    script += "save all.mat; save -v7 v7.mat; save -zip zip.mat; save -ascii a.txt A;"
    script += "save -ascii -double -tabs b.txt A; csvwrite('c.txt',A); dlmwrite('d.txt',A,' ');"
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, check=True)
    for name in ("all.mat", "zip.mat", "v7.mat"):
        assert np.array_equal(load(tmp_path / name, variable="s.t.u"), A)
        for i, expected in enumerate(made.values()):
            found = load(tmp_path / name, variable=f"v{i}")
            assert np.array_equal(found.toarray() if hasattr(found, "toarray") else found, expected)
    for name in "abcd":
        assert_read(tmp_path / f"{name}.txt", A)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_files_from_r_itself(tmp_path):
    styles = ["", ",row.names=FALSE", ",quote=FALSE"]
    calls = [f"write.{how}(X,F{style})" for how in ("table", "csv", "csv2") for style in styles]
    extras = [",sep='\\t'", ",col.names=FALSE", ",sep='\\t',col.names=NA", ",dec=','", ",sep=','"]
    calls += [f"write.table(X,F{extra})" for extra in extras]
    objects = {"A": A, "A[,1]": A[:, 0], "N": A, "data.frame(A)[c(4,1,3),]": A[[3, 0, 2]]}
    script = f"A=matrix(c{tuple(A.ravel().tolist())},4,byrow=TRUE)"
    script += "; N=A; dimnames(N)=list(letters[1:4],LETTERS[1:3])"
    cases = list(itertools.product(objects, calls))
    for i, (name, call) in enumerate(cases):
        script += "\n" + call.replace("(X,F", f"({name},'{i}.txt'")
    (tmp_path / "make.R").write_text(script)
    subprocess.run(["Rscript", "make.R"], cwd=tmp_path, check=True)
    for i, (name, call) in enumerate(cases):
        told = {"header": "col.names=FALSE" not in call, "labels": "row.names" not in call}
        assert_read(tmp_path / f"{i}.txt", objects[name], "quote" in call, **told)


@pytest.mark.parametrize("first", [0, 1])
def test_triplets(first, tmp_path):
    entries = scipy.sparse.coo_array(A)
    np.savetxt(
        tmp_path / "t.txt", np.c_[entries.row + first, entries.col + first, entries.data], "%g"
    )
    assert np.array_equal(load(tmp_path / "t.txt", triplets=first).toarray(), A)
    if not first:
        with pytest.raises(ValueError, match="count from 0"):
            load(tmp_path / "t.txt", triplets=1)


def test_a_suitesparse_archive(tmp_path):
    (tmp_path / "bridge").mkdir()
    scipy.io.mmwrite(tmp_path / "bridge" / "bridge_b.mtx", A[:, :1])
    scipy.io.mmwrite(tmp_path / "bridge" / "bridge.mtx", scipy.sparse.coo_array(A))
    with tarfile.open(path := tmp_path / "bridge.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "bridge", "bridge")
    assert np.array_equal(load(path).toarray(), A)
    assert np.array_equal(load(path, variable="b"), A[:, 0])
    with pytest.raises(ValueError, match="no variable 'c'"):
        load(path, variable="c")


def outcome(path):
    try:
        found = load(path)
    except ValueError:
        return None
    return (found.toarray() if hasattr(found, "toarray") else found).tolist()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_fast_and_the_careful_path_agree(seed, tmp_path, monkeypatch):
    rng, path, fast = np.random.default_rng(seed), tmp_path / "file", 0
    square = A[:3] + 1j * (np.triu(A[:3], 1) - np.tril(A[:3], -1))
    texts = [f"{mark}".join(["1.5", "-2e3", ".25"]) + "\n" for mark in ",\t "]
    texts = [text * 3 for text in texts]
    for value in (A, A[:3], square, (4 * A).astype(int)):
        for form in (value, scipy.sparse.coo_array(value)):
            scipy.io.mmwrite(stream := io.BytesIO(), form)
            texts.append(stream.getvalue().decode())
    patches = [
        "",
        ".",
        ".0",
        "e",
        "e5",
        "e999",
        "-",
        "+",
        " ",
        "\n",
        "\r",
        "\t",
        "0",
        "7",
        ",",
        "\x0b",
    ]
    for text in texts:
        for _ in range(60):
            at = rng.integers(text.rfind("%") + 1, len(text))
            path.write_bytes(
                (text[:at] + rng.choice(patches) + text[at + rng.integers(2) :]).encode()
            )
            careful = outcome(path)
            with monkeypatch.context() as patch:
                patch.setattr(matrix_market, "_SMALL_BYTES", 0)
                patch.setattr(rows, "parse_rows", fast_first)
                assert outcome(path) == careful, path.read_bytes()
            fast += careful is not None
    assert fast > 100


CAREFUL = rows.parse_rows


def fast_first(text, first, options, kind=float):
    table = rows._plain_rows(text, options) if text else None
    return CAREFUL(text, first, options, kind) if table is None else table


def test_large_files_take_the_fast_path_whatever_their_name(tmp_path, monkeypatch):
    matrix = scipy.sparse.random_array((900, 900), density=0.1, rng=0)
    scipy.io.mmwrite(stream := io.BytesIO(), matrix)
    monkeypatch.setattr(np, "loadtxt", None)
    for name, content in (
        # Only Linux allows a name that is not UTF-8.
        (b"tr\xe4ger.mtx" if sys.platform == "linux" else "träger.mtx", stream.getvalue()),
        (b"a.gz", gzip.compress(stream.getvalue(), 1)),
    ):
        (path := tmp_path / os.fsdecode(name)).write_bytes(content)
        assert (load(path) != matrix).nnz == 0
    pd.DataFrame(matrix.toarray()[:200]).to_csv(tmp_path / "a.csv")
    assert np.array_equal(load(tmp_path / "a.csv"), matrix.toarray()[:200])
