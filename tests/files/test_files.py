"""``load``: every format, as tools write it and as people save it."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from lstrs_gpu import load, solve
from lstrs_gpu._files import matrix_market
from tests.support import writers
from tests.support.judge import dense
from tests.support.problems import SHARED

A = np.array([[4.0, -1.5, 0.0], [-1.5, 3.25, 0.5], [0.0, 0.5, -2.0]])
G = np.array([1.5, -2.25, 30.0])
SPARSE = scipy.sparse.csr_array(A)
MTX = """%%MatrixMarket matrix coordinate real symmetric
% a comment
3 3 5
1 1 4.0e+00
2 1 -1.5e+00
2 2 3.25
3 2 0.5
3 3 -2.0
"""
TEXT = "4.0e+00 -1.5e+00 0\n-1.5 3.25 0.5\n0 0.5 -2.0\n"
SAMPLES = {"a.mtx": MTX, "a.txt": TEXT, "a.rsa": writers.harwell_boeing(SPARSE)}


@pytest.fixture
def loaded(tmp_path):
    def write_and_load(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load(tmp_path / name, **options)

    return write_and_load


def written(write, *args, **options):
    stream = io.BytesIO()
    write(stream, *args, **options)
    return stream.getvalue()


SAVED = {
    "as is": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "upper": str.upper,
    "lower": str.lower,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "no last newline": str.rstrip,
    "fortran": lambda text: re.sub(r"[eE](?=[+-]\d)", "D", text),
    "minus": lambda text: text.replace("-", "\u2212"),
    "title": lambda text: "Steifigkeit für Träger 7\n".encode("cp1252") + text.encode(),
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it(loaded, name, way):
    assert np.array_equal(dense(loaded(name, SAVED[way](SAMPLES[name]))), A)


@pytest.mark.parametrize("name", ["a.mtx", "a.txt"])
@pytest.mark.parametrize(
    ("separator", "point"),
    [("\t", "."), (",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", ",")],
)
def test_separators_and_decimal_commas(loaded, name, separator, point):
    text = SAMPLES[name].replace(".", point).replace(" ", separator)
    assert np.array_equal(dense(loaded(name, text)), A)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2.25 30",
        "1.5\n-2.25\n30\n",
        "# made by hand\n1.5,-2.25,30 # three\n",
        "My gradient, 2 of 3\n\ng\n1.5\n-2.25\n3D+01\n",
        "sep=;\nx1;x2;x3\n1,5;-2,25;30;;\n;;;;\n",
        "1,5\n-2,25\n30\n",
        '"1,5","-2,25","30"',
        '"g"\n"1.5"\n"-2.25"\n"30"',
        ",0\n0,1.5\n1,-2.25\n2,30\n",
        "%%MatrixMarket vector array real general\n3\n1.5\n-2.25\n30\n",
        "%%MatrixMarket vector coordinate real general\n3 3\n3 30\n1 1.5\n2 -2.25\n",
        "%%MatrixMarket matrix array real general\n1 3\n1,5\n-2,25\n30,0\n",
        "%%MatrixMarket matrix coordinate real general\n3 1 3\n3 1 30\n1 1 1.5\n2 1 -2.25\n",
    ],
)
def test_vectors(loaded, text):
    assert np.array_equal(loaded("g.dat", text), G)


def random_matrix(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 14)
    half = scipy.sparse.random_array((n, n), density=0.4, rng=rng) * 10.0 ** rng.integers(-50, 50)
    return (half.T + half - scipy.sparse.eye_array(n)).tocsr()


def encodings(matrix):
    """File names, their contents, and what each should load as."""
    full, pattern = matrix.toarray(), (matrix != 0).astype(float)
    whole, skew = np.sign(full).astype(int) * 7, np.tril(full, -1) - np.tril(full, -1).T
    for value, options in [
        (matrix, {"symmetry": "symmetric"}),
        (matrix[1:] if len(full) > 2 else matrix, {"symmetry": "general"}),
        (full, {"symmetry": "symmetric"}),
        (np.tril(full), {"symmetry": "general"}),
        (skew, {"symmetry": "skew-symmetric"}),
        (scipy.sparse.coo_array(skew), {"symmetry": "skew-symmetric"}),
        (scipy.sparse.coo_array(whole), {"field": "integer"}),
        (pattern, {"field": "pattern"}),
    ]:
        yield "a.mtx", written(scipy.io.mmwrite, value, **options), value
    for kind, value in (("RSA", matrix), ("RUA", scipy.sparse.triu(matrix)), ("PSA", pattern)):
        for style in (False, True):
            yield "a.hb", writers.harwell_boeing(value, kind, style, tight=style).encode(), value
    scipy.io.hb_write(text := io.StringIO(), matrix.tocsc())
    yield "a.rua", text.getvalue().encode(), matrix
    for delimiter in " ,;\t":
        yield "a.csv", written(np.savetxt, full, delimiter=delimiter, header="title"), full
    yield "a.npy", written(np.save, full.astype(">f8")), full
    yield "a.npz", written(np.savez, stiffness=full, load=full[0]), full
    for layout in ("csr", "csc", "coo", "dia", "bsr"):
        yield "a.npz", written(scipy.sparse.save_npz, matrix.asformat(layout)), matrix
    problem = {"name": "test", "A": matrix, "id": 3, "aux": {"coord": full}}
    for packed in (False, True):
        yield (
            "a.mat",
            written(scipy.io.savemat, {"Problem": problem}, do_compression=packed),
            matrix,
        )
    yield "a.mat", written(scipy.io.savemat, {"H": full, "v": full[0]}), full


@pytest.mark.parametrize("seed", range(12))
def test_round_trips(loaded, seed):
    for name, content, expected in encodings(random_matrix(seed)):
        assert np.allclose(dense(loaded(name, content)), dense(expected), rtol=1e-15, atol=0)


def mutated(content, rng):
    at, length = rng.integers(len(content)), rng.integers(1, 9)
    patches = [b"", rng.bytes(length), b"9" * 3 * length, b"-", b"\n", b",", b"\xff\xff\xff\x7f"]
    patch = patches[rng.integers(len(patches))]
    endings = [b"", content[at:], content[at + len(patch) :], content[at + length :]]
    return content[:at] + patch + endings[rng.integers(len(endings))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_a_mutated_file_gives_a_matrix_or_a_clear_error(loaded, seed):
    rng = np.random.default_rng(seed)
    for name, content, _ in encodings(random_matrix(seed)):
        for _ in range(40):
            try:
                assert loaded(name, mutated(content, rng)).dtype.kind in "fc"
            except ValueError as error:
                assert name in str(error)


@pytest.fixture
def through_scipy(monkeypatch):
    """Treat every Matrix Market file as a large one."""
    monkeypatch.setattr(matrix_market, "_SMALL_BYTES", 0)


@pytest.mark.parametrize("way", SAVED)
def test_large_files_as_people_save_them(loaded, through_scipy, way):
    assert np.array_equal(dense(loaded("a.mtx", SAVED[way](MTX))), A)


def test_large_files_round_trip_and_are_screened(loaded, through_scipy):
    for name, content, expected in encodings(random_matrix(0)):
        assert np.allclose(dense(loaded(name, content)), dense(expected), rtol=1e-15, atol=0)
    for given, meant in (("3,25", 3.25), ("3.25-100", 3.25e-100), ("3.25d1", 32.5)):
        text = MTX.replace(".", "," if "," in given else ".").replace("3.25", given)
        assert dense(loaded("a.mtx", text))[1, 1] == meant


HEADER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mtx", "", "empty"),
        ("a.mtx", TEXT, "banner"),
        ("a.mtx", MTX.replace("real", "complex"), "complex"),
        ("a.mtx", MTX.replace("real", "rael"), "line 1: word 4"),
        ("a.mtx", MTX[:-9], "cut short"),
        ("a.mtx", MTX[:-6], "line 8 has 2 numbers"),
        ("a.mtx", MTX + "3 1 1\n", "too many entries"),
        ("a.mtx", MTX.replace("3 2 0.5", "4 2 0.5"), "line 7: the index 4 is out of range"),
        ("a.mtx", MTX.replace("3 2 0.5", "3 0 0.5"), "line 7: the index 0 is out of range"),
        ("a.mtx", MTX.replace("0.5", "0.5x"), "line 7: '0.5x'"),
        ("a.mtx", MTX.replace("0.5", "0.5.1"), "line 7: '0.5.1'"),
        ("a.mtx", MTX.replace("0.5", "nan"), "line 7: 'nan'"),
        ("a.mtx", MTX.replace("0.5", "0.5 7"), "line 7 has 4 numbers"),
        ("a.mtx", MTX.replace("3 2 0.5", "1 2 -1.5"), r"holds both \(1, 2\) and \(2, 1\)"),
        ("a.mtx", HEADER + f"{10**13} {10**13} 1\n1 1 1\n", "more than memory"),
        ("a.mtx", HEADER + f"9 9 {10**13}\n1 1 1\n", "more than memory"),
        ("a.mtx.gz", gzip.compress(MTX.encode())[:-12], "cut short"),
        ("a.rsa", SAMPLES["a.rsa"][:-60], "cut short"),
        ("a.rsa", SAMPLES["a.rsa"][:-5], "cut short"),
        ("a.rsa", SAMPLES["a.rsa"].replace("RSA", "CSA"), "complex"),
        ("a.rsa", SAMPLES["a.rsa"].replace(" 1 2 2 3 3", " 1 2 2 3 9"), "line 6: a row index"),
        ("g.csv", "1,5\n2,5\n3,5\n", "line 1: '1,5' is ambiguous"),
        ("g.csv", "1,250\t2,500\n", "line 1: '1,250' is ambiguous"),
        ("g.csv", "1;2\n1.234,5;3\n", "line 2: .*thousands"),
        ("g.csv", "1.0x\n2\n3\n", "line 1"),
        ("g.csv", "nan\n2\n3\n", "line 1"),
        ("g.csv", "1,2,3\n4,,6\n", "line 2: a cell is empty"),
        ("g.csv", "1\n2\n#N/A\n", "line 3"),
        ("g.csv", "g\n#DIV/0!\n2\n3\n", "line 2"),
        ("g.csv", "g\nn/a\n2\n3\n", "line 2"),
        ("g.csv", "1\n2%\n", "line 2"),
        ("g.csv", "1\n2\ntotal 3\n", "line 3"),
        ("a.npy", written(np.save, A)[:-8], "cut short"),
        ("a.npy", written(np.save, np.array([{}])), "pickled"),
        ("a.npy", pickle.dumps(A), "pickled"),
        ("a.npz", written(np.savez, A=np.array([{}])), "pickled"),
        ("a.npz", written(np.savez, P=A, Q=A), "holds P, Q; name one"),
        ("a.mat", written(scipy.io.savemat, {"A": A})[:-8], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_their_cause(loaded, request, large, name, content, cause):
    if large:
        request.getfixturevalue("through_scipy")
    with pytest.raises(ValueError, match=cause):
        loaded(name, content)


def test_one_triangle_marked_general_is_diagnosed(loaded):
    with pytest.raises(ValueError, match=r"only one triangle.*general"):
        solve(loaded("a.mtx", MTX.replace("symmetric", "general")), G, 1.0)


def test_naming_a_variable(tmp_path):
    variables = {"Problem": {"A": SPARSE, "b": G}, "other": 2 * A}
    scipy.io.savemat(tmp_path / "old.mat", variables)
    writers.matlab_73(tmp_path / "new.mat", **variables)
    for path in tmp_path.iterdir():
        assert np.array_equal(dense(load(path)), A)
        assert np.array_equal(load(path, variable="other"), 2 * A)
        assert np.array_equal(load(path, variable="Problem.b"), G)
        with pytest.raises(ValueError, match=r"no variable 'x'; it holds Problem\.A"):
            load(path, variable="x")


EXPECTED = SHARED / "formats" / "expected.json"


@pytest.mark.parametrize(
    ("name", "expected"), json.loads(EXPECTED.read_text()).items() if EXPECTED.exists() else []
)
def test_the_public_samples(name, expected):
    if "refuse" in expected:
        with pytest.raises(ValueError, match=r"not symmetric|rectangular|not Hermitian"):
            solve(matrix := load(EXPECTED.with_name(name)), np.ones(matrix.shape[0]), 1.0)
        return
    array = dense(load(EXPECTED.with_name(name)))
    assert (len(array), np.count_nonzero(array)) == (expected["n"], expected["nnz"])
    assert np.linalg.norm(array) == pytest.approx(expected["frobenius"], rel=1e-12)
    if not expected.get("vector"):
        assert np.trace(array) == pytest.approx(expected["trace"], rel=1e-12)


@pytest.mark.parametrize("tight", [False, True])
def test_a_long_harwell_boeing_file(tmp_path, tight):
    lower = scipy.sparse.tril(scipy.sparse.random_array((900, 900), density=0.25, rng=0))
    matrix, path = (lower + lower.T).tocsr(), tmp_path / "long.rsa"
    text = writers.harwell_boeing(matrix, tight=tight)
    path.write_text(text)
    assert abs(load(path) - matrix).max() == 0
    path.write_text(text[:-4])
    with pytest.raises(ValueError, match="cut short"):
        load(path)
