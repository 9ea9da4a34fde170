import bz2
import gzip
import io
import json
import os
import shlex
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from bench.inverse_problems import svd_solution
from lstrs_gpu import Stencil, load
from lstrs_gpu._cli.main import main
from tests.support import problems
from tests.support.judge import dense, spectral_solution

A, G, RADIUS, _ = problems.laplacian_problem((6, 7))
COMMAND = [sys.executable, "-m", "lstrs_gpu"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("a.mtx", A.tocsr())
    np.save("g.npy", G.reshape(A.grid))


@pytest.fixture
def run(capsys):
    return lambda line: (main(line.split()), *capsys.readouterr())


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize(
    "out", ["x.npy", "x.csv", "x.mtx", "x", "x.mat", "x.npz", "x.tsv", "x.csv.gz"]
)
def test_solve_writes_x_json_and_a_plot(run, out):
    code, text, errors = run(f"solve a.mtx --radius {RADIUS} g.npy --json --out {out} --plot p.png")
    report, x = strict_json(text), load(out).ravel()
    best = spectral_solution(A, G, RADIUS)[0]
    assert (code, errors, report["format_version"], report["success"]) == (0, "", 1, True)
    assert report["objective"] == pytest.approx(best) == x @ (A @ x) / 2 + G @ x
    assert sorted(os.listdir()) == sorted(["a.mtx", "g.npy", "p.png", out])


@pytest.mark.parametrize("eigensolver", ["auto", "irlm", "eigsh", "dense"])
@pytest.mark.parametrize("word", ["ones", "random"])
def test_words_for_g(run, word, eigensolver):
    code, text, _ = run(
        f"solve a.mtx {word} --radius 2 --json --eigensolver {eigensolver} --plot p.svg"
    )
    g = np.ones(42) if word == "ones" else np.random.default_rng(0).standard_normal(42)
    assert (code, strict_json(text)["objective"]) == (
        0,
        pytest.approx(spectral_solution(A, g, 2)[0]),
    )


def test_the_files_own_g(run):
    scipy.sparse.save_npz("both.npz", A.tocsr())
    np.savez("both.npz", **dict(np.load("both.npz")), g=G)
    scipy.io.savemat("both.mat", {"H": dense(A), "M": dense(A) * 2, "g": G})
    for source in ("both.npz", "both.mat --variable H"):
        code, text, _ = run(f"solve {source} --radius 2")
        assert code == 0
        assert f"{spectral_solution(A, G, 2)[0]:.7g}"[:-1] in text


def test_least_squares(run):
    K = dense(A)[:, :30]
    np.savetxt("k.csv", K, delimiter=",")
    for size in ({"radius": 0.3}, {"noise": 0.8 * np.linalg.norm(G)}):
        option = "--{} {}".format(*next(iter(size.items())))
        code, text, _ = run(f"least-squares k.csv g.npy {option} --out x.npy --json --plot l.png")
        assert (code, Path("l.png").exists()) == (0, True)
        assert np.allclose(np.load("x.npy"), svd_solution(K, G, **size)[0], atol=1e-6)
    assert strict_json(text)["misfit"] == pytest.approx(size["noise"])
    assert strict_json(run("least-squares k.csv g.npy --noise 1e9 --json")[1])["multiplier"] is None


def test_unconverged_exits_1(run):
    code, text, errors = run("solve a.mtx ones --radius 50 --max-matvecs 4 --json --out x.npy")
    assert (code, strict_json(text)["status"]) == (1, "max_matvecs")
    assert "unconverged" in errors
    assert np.linalg.norm(np.load("x.npy")) <= 50 * (1 + 1e-14)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("solve a.mtx ones", "--radius"),
        ("solve a.mtx --radius 1", "a vector g is needed"),
        ("solve a.mtx ones --radius -1", "radius must be positive"),
        ("solve a.mtx ones --radius 1 --rtol x", "--rtol"),
        ("solve a.mtx ones --radius 1 --what", "unrecognized"),
        ("solve b.mtx ones --radius 1", "b.mtx: No such file"),
        ("solve . ones --radius 1", "folder"),
        ("solve g.npy ones --radius 1", "rectangular"),
        ("solve a.mtx a.mtx --radius 1", "g has shape"),
        ("solve a.mtx ones --radius 1 --out a.mtx", "would replace"),
        ("solve a.mtx g.npy --radius 1 --out link.npy", "would replace"),
        ("solve a.mtx g.npy --radius 1 --out hard.npy", "would replace"),
        ("solve a.mtx ones --radius 1 --out x.png --plot x.png", "would replace"),
        (
            "solve missing.mtx ones --radius 1 --out none/x.npy",
            "--out none/x.npy cannot be written",
        ),
        ("solve a.mtx ones --radius 1 --out .", "not a file"),
        ("solve a.mtx ones --radius 1 --plot p.doc", "cannot draw"),
        ("solve a.mtx ones --radius 1 --backend cupy", "install"),
        ("solve a.mtx ones --radius 1 --plot p.png", "extra 'plot'"),
        ("least-squares a.mtx ones", "--radius --noise"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, line, cause, monkeypatch):
    if "link.npy" in line:
        if sys.platform == "win32":
            pytest.skip("symbolic links need a privilege on Windows")
        os.symlink("g.npy", "link.npy")
    os.link("g.npy", "hard.npy")
    monkeypatch.setitem(sys.modules, "cupy", None)
    if "extra" in cause:
        monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    code, text, errors = run(line)
    assert (code, text, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def full_disk(file, x):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("x.npy").write_bytes(b"old")
    monkeypatch.setattr(np, "save", full_disk)
    assert run("solve a.mtx ones --radius 1 --out x.npy")[0] == 2
    assert Path("x.npy").read_bytes() == b"old"
    assert sorted(os.listdir()) == ["a.mtx", "g.npy", "x.npy"]


def test_ctrl_c_writes_the_best_point_and_progress_shows_on_a_terminal():
    pty = pytest.importorskip("pty", reason="this system has no pseudo-terminals")
    matrix = Stencil((3000,), [1, -4, 6, -4, 1]).tocsr()
    scipy.sparse.save_npz("slow.npz", matrix)
    terminal, line = pty.openpty()
    arguments = shlex.split("solve slow.npz random --radius 1e14 --out x.npy --json")
    with subprocess.Popen(COMMAND + arguments, stdout=subprocess.PIPE, stderr=line) as process:
        os.close(line)
        shown = b""
        while b"products" not in shown:
            shown += os.read(terminal, 999)
        process.send_signal(signal.SIGINT)
        report = strict_json(process.communicate(timeout=60)[0])
    os.close(terminal)
    assert (process.returncode, report["success"]) == (130, False)
    assert "unconverged" in report["message"]
    x, g = np.load("x.npy"), np.random.default_rng(0).standard_normal(3000)
    assert x @ (matrix @ x) / 2 + g @ x == pytest.approx(report["objective"])
    assert report["objective"] < 0


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


def huge_zip():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("A.npy", npy_header((40_000, 40_000)))
    return stream.getvalue()


BANNER = b"%%MatrixMarket matrix coordinate real general\n"
OVERSIZED = {
    "rows.mtx": lambda: BANNER + b"900000000 900000000 1\n1 1 1\n",
    "entries.mtx": lambda: BANNER + b"90000 90000 900000000\n1 1 1\n",
    "array.mtx": lambda: BANNER.replace(b"coordinate", b"array") + b"40000 40000\n1\n",
    "bomb.mtx.gz": lambda: gzip.compress(BANNER) + gzip.compress(b"\n" * (1 << 24)) * 1000,
    "bomb.mtx.bz2": lambda: bz2.compress(BANNER) + bz2.compress(b"\n" * (1 << 24)) * 1000,
    "shape.npy": lambda: npy_header((40_000, 40_000)),
    "shape.npz": huge_zip,
    "entries.rsa": lambda: b"title\n1 1 1 1\nRSA 90000 90000 900000000 0\n(8I9) (8I9) (4E20.12)\n",
}


@pytest.mark.parametrize("name", OVERSIZED)
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_oversized_files_are_refused_under_a_memory_cap(name):
    import resource

    Path(name).write_bytes(OVERSIZED[name]())
    done = subprocess.run(
        [*COMMAND, "solve", name, "ones", "--radius", "1"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30)),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "limit" in done.stderr


def test_the_demo(run):
    code, text, _ = run("demo --plot demo.png")
    assert (code, text.count("success: True"), Path("demo.png").exists()) == (0, 3, True)
    assert "1,048,576 unknowns" in text
    assert "status: hard_case" in text


def test_info_says_where_the_choice_came_from(run, cupy, monkeypatch):
    assert "backend: numpy (from the data" in run("info")[1]
    monkeypatch.setenv("LSTRS_GPU_BACKEND", "auto")
    code, text, _ = run("info")
    assert code == 0
    assert "backend: cupy (from 'auto' in LSTRS_GPU_BACKEND)" in text
    assert "gpu 0" in text


def test_what_version_1_stored_still_opens(run, monkeypatch):
    data = Path(__file__).parents[1] / "data"
    stored = strict_json((data / "result-version-1.json").read_text())
    monkeypatch.setenv("LSTRS_GPU_CONFIG", str(data / "lstrs-gpu.toml"))
    Path("a.txt").write_text("2 0\n0 -1\n")
    report = strict_json(run("solve a.txt ones --radius 1 --json")[1])
    assert {key: type(report[key]) for key in stored} == {k: type(v) for k, v in stored.items()}
    for key in ("format_version", "status", "objective", "multiplier", "backend"):
        assert report[key] == pytest.approx(stored[key])


@pytest.mark.parametrize("name", ["none", "jacobi", "cholesky", "multigrid"])
def test_the_preconditioner_is_reported(run, name):
    report = strict_json(run(f"solve a.mtx g.npy --radius 2 --json --preconditioner {name}")[1])
    assert report["objective"] == pytest.approx(spectral_solution(A, G, 2)[0])
    assert (report["preconditioner"] or "none", report["preconditioner_calls"] > 0) == (
        name,
        name != "none",
    )


def test_x_on_standard_output(run):
    code, text, errors = run("solve a.mtx g.npy --radius 2 --out -")
    Path("x.txt").write_text(text)
    x = load("x.txt")
    assert (code, "success: True" in errors) == (0, True)
    assert x @ (A @ x) / 2 + G @ x == pytest.approx(spectral_solution(A, G, 2)[0])
    assert run("solve a.mtx g.npy --radius 2 --out - --json")[0] == 2


def test_complex_files(run):
    H = np.array([[2, 1j], [-1j, 3]])
    scipy.io.mmwrite("h.mtx", H)
    for out in ("x.mtx", "x.mat"):
        assert run(f"solve h.mtx ones --radius 9 --out {out}")[0] == 0
        assert np.allclose(H @ load(out), -1)
    assert "complex x" in run("solve h.mtx ones --radius 9 --out x.csv")[2]


def test_options_or_the_shape_settle_an_ambiguous_table(run):
    Path("k.csv").write_text("0,1\n2.0,0.0\n0.0,4.0\n")
    Path("b.csv").write_text("0,2\n1,4\n")
    Path("c.csv").write_text("0\n2\n4\n")
    code, _, errors = run("least-squares k.csv ones --radius 9")
    assert (code, "--no-header" in errors) == (0, True)
    for vector in ("c.csv", "b.csv --vector-labels --no-vector-header"):
        assert run(f"least-squares k.csv {vector} --radius 9 --header --out x.npy")[0] == 0
        assert np.allclose(np.load("x.npy"), 1)


def run_after(setup, line, **options):
    code = (
        f"import sys; from lstrs_gpu._cli.main import main\n{setup}\nsys.exit(main({line.split()}))"
    )
    return subprocess.run(
        [sys.executable, "-c", code], text=True, stderr=subprocess.PIPE, **options
    )


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot send Ctrl-C on Windows")
def test_ctrl_c_during_start_up():
    setup = """import os, signal
assert "numpy" not in sys.modules
def hook(event, details):
    if event == "import" and details[0] == "numpy":
        os.kill(os.getpid(), signal.SIGINT)
sys.addaudithook(hook)"""
    done = run_after(setup, "info")
    assert (done.returncode, done.stderr.count("\n")) == (130, 1)


def test_ctrl_c_during_the_plot_names_what_was_written(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("lstrs_gpu._plots.plot_solution", interrupt)
    line = "solve a.mtx ones --radius 1 --plot p.png"
    for _ in ("a new x.npy", "a replaced one"):
        code, _, errors = run(f"{line} --out x.npy")
        assert (code, errors) == (130, "lstrs-gpu: interrupted after writing x.npy\n")
    assert "nothing was written" in run(line)[2]


@pytest.mark.skipif(os.name != "posix", reason="only POSIX lets a process answer SIGTERM")
def test_sigterm_during_the_write_leaves_no_temporary_file():
    Path("x.npy").write_text("an earlier result")
    before = sorted(os.listdir())
    setup = "import os, signal; os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)"
    done = run_after(setup, "solve a.mtx ones --radius 1 --out x.npy")
    assert (done.returncode, sorted(os.listdir())) == (-signal.SIGTERM, before)
    assert Path("x.npy").read_text() == "an earlier result"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
def test_an_output_that_cannot_be_written():
    with open("/dev/full", "w") as full:
        done = run_after("", "solve a.mtx ones --radius 1", stdout=full)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def test_a_short_solve_compiles_nothing():
    scipy.io.mmwrite("big.mtx", problems.laplacian_problem((90, 90))[0].tocsr())
    setup = "import atexit; atexit.register(lambda: print('numba' in sys.modules, file=sys.stderr))"
    done = run_after(setup, "solve big.mtx random --radius 5", stdout=subprocess.DEVNULL)
    assert (done.returncode, done.stderr) == (0, "False\n")
