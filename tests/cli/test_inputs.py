"""What the command line makes of its files and flags, and how it warns."""

import io
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from lstrs_gpu import load
from lstrs_gpu._cli import commands, inputs
from lstrs_gpu._cli.main import main
from lstrs_gpu._cli.parser import parse
from tests.support.judge import spectral_solution

A = np.array([[2.0, 1, 0], [1, -1, 1], [0, 1, 3]])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)
    np.save("eye.npy", np.eye(3))


@pytest.fixture
def run(capsys):
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("0\n1\n2\n", [0, 1, 2]),
        ("0\n5\n1\n2\n", [5, 1, 2]),
        ("0,1.5\n1,2.5\n2,0.5\n", [1.5, 2.5, 0.5]),
        ("id,count\n0,5\n1,7\n2,2\n", [5, 7, 2]),
        ("3,5\n1,5\n2,25\n", [3.5, 1.5, 2.25]),
        ("Weight,kg\n3,5\n1,5\n2,25\n", [3.5, 1.5, 2.25]),
        ("2019\n5\n1\n2\n", [5, 1, 2]),
        ("Strain\n-\n1\n2\n3\n", [1, 2, 3]),
    ],
)
@pytest.mark.parametrize(("command", "sign"), [("solve", -1), ("least-squares", 1)])
def test_the_length_settles_a_vector(run, text, meant, command, sign):
    Path("g.txt").write_text(text)
    code, _, errors = run(f"{command} eye.npy g.txt --radius 99 --out x.npy")
    assert (code, errors) == (0, "")
    assert np.allclose(sign * np.load("x.npy"), meant)


@pytest.mark.parametrize(
    "text", ["0,1\n2,1\n1,3\n", "0,2,1\n1,1,3\n", "Some words\n1 2 1\n2 1 3\n", "2,1\n1,3\n"]
)
def test_a_must_be_square(run, text):
    Path("a.txt").write_text(text)
    code, _, errors = run("solve a.txt ones --radius 9 --out x.npy")
    assert (code, errors) == (0, "")
    assert np.allclose([[2, 1], [1, 3]] @ np.load("x.npy"), -1)


def test_b_settles_the_rows_of_k_but_not_its_columns(run):
    Path("k.csv").write_text("0,1\n2.5,0.5\n0.5,4.5\n1.5,1.5\n")
    Path("b.txt").write_text("3\n5\n3\n")
    assert run("least-squares k.csv b.txt --radius 9 --out x.npy")[::2] == (0, "")
    assert np.allclose(np.load("x.npy"), 1)
    Path("k.txt").write_text("Design matrix\n1 0.5 3\n2 1.5 1\n3 0.25 2\n")
    code, text, errors = run("least-squares k.txt b.txt --radius 99 --json")
    assert (code, json.loads(text)["n"], errors.count("\n")) == (0, 3, 1)
    assert errors.startswith("lstrs-gpu: warning: k.txt: line 2") and "--no-labels" in errors


def test_the_shape_settles_a_header_below_a_title_or_its_doubt_is_told(run):
    Path("k.csv").write_text("Sales by year\n2019,2020\n1.5,2.5\n3.5,1.5\n2.5,7.5\n")
    Path("b.txt").write_text("4\n5\n10\n")
    assert run("least-squares k.csv b.txt --radius 9 --out x.npy")[::2] == (0, "")
    assert np.allclose(np.load("x.npy"), 1)
    Path("b.txt").write_text("3\n5\n")
    code, _, errors = run("least-squares k.csv b.txt --radius 9")
    assert code == 2 and "may name the columns" in errors


K = np.random.default_rng(0).standard_normal((9, 4)).round(4)
B = np.random.default_rng(1).standard_normal(9)


@pytest.mark.parametrize("width", [1, 2, 4])
@pytest.mark.parametrize("title", ["", "Field data, spring\n"])
@pytest.mark.parametrize("style", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}])
def test_made_up_names_in_both_k_and_b_are_headers(run, width, title, style):
    Path("k.csv").write_text(title + pd.DataFrame(K[:, :width]).to_csv(index=False, **style))
    Path("b.csv").write_text(title + pd.Series(B).to_csv(index=False, **style))
    assert run("least-squares k.csv b.csv --radius 99 --out x.npy")[::2] == (0, "")
    assert np.allclose(np.load("x.npy"), np.linalg.lstsq(K[:, :width], B)[0])


def test_whole_numbers_that_begin_like_made_up_names_stay_data(run):
    Path("k.csv").write_text("0,1\n1,1\n2,1\n4,1\n".replace(",", "\t"))
    Path("b.csv").write_text("0\n1.5\n2.5\n5.5\n")
    code, _, errors = run("least-squares k.csv b.csv --radius 99 --out x.npy")
    assert (code, "--no-header" in errors) == (0, True)
    assert np.allclose(np.load("x.npy"), np.polyfit([0, 1, 2, 4], [0, 1.5, 2.5, 5.5], 1))


def test_a_doubtful_scaling_stops_the_command_and_its_own_flag_settles_it(run):
    np.savez("fit.npz", K=K, b=B)
    pd.DataFrame(K[:5]).to_csv("l.csv", index=False)
    line = "least-squares fit.npz --radius 0.1 --scaling l.csv --out x.npy"
    code, _, errors = run(line)
    assert (code, "l.csv" in errors, "--scaling-header" in errors) == (2, True, True)
    for flag, L in (("--scaling-header", K[:5]), ("--no-scaling-header", [range(4), *K[:5]])):
        assert run(f"{line} {flag}")[::2] == (0, "")
        assert np.linalg.norm(np.array(L) @ np.load("x.npy")) == pytest.approx(0.1)


@pytest.mark.parametrize("flags", ["", "--scaling-header"])
def test_a_flag_settles_made_up_names_below_a_title(run, flags):
    np.savez("fit.npz", K=K, b=B)
    Path("l.csv").write_text("Smoothing\n" + pd.DataFrame(K[:5]).to_csv(index=False))
    line = "least-squares fit.npz --radius 0.1 --scaling l.csv --out x.npy"
    code, _, errors = run(line)
    assert (code, "--scaling-skip-first-row" in errors) == (2, True)
    assert run(f"{line} --scaling-skip-first-row {flags}")[::2] == (0, "")
    assert np.linalg.norm(K[:5] @ np.load("x.npy")) == pytest.approx(0.1)


@pytest.mark.parametrize("width", [2, 4])
def test_made_up_names_over_reformatted_numbers_are_not_data_in_silence(run, width):
    k, b = np.vstack([K[:, :width], np.full(width, 2.0)]), np.append(B.round(4), 3.0)
    pd.DataFrame(k).to_csv("k.csv", index=False, float_format="%g")
    pd.Series(b).to_csv("b.csv", index=False, float_format="%g")
    line = "least-squares k.csv b.csv --radius 99 --out x.npy"
    assert "--header" in run(line)[2]
    code, _, errors = run(f"{line} --header")
    assert (code, "--vector-header" in errors) == (2, True)
    assert run(f"{line} --header --vector-header")[::2] == (0, "")
    assert np.allclose(np.load("x.npy"), np.linalg.lstsq(k, b)[0])


def test_data_that_begin_with_zero_stay_data(run):
    Path("k.csv").write_text("0,1\n0.5,0.25\n1.5,0.75\n")
    Path("b.csv").write_text("0\n0.5\n2\n")
    assert run("least-squares k.csv b.csv --radius 99 --out x.npy")[0] == 0
    best = np.linalg.lstsq(np.loadtxt("k.csv", delimiter=","), np.loadtxt("b.csv"))[0]
    assert np.allclose(np.load("x.npy"), best)
    assert run("solve eye.npy b.csv --radius 99")[::2] == (0, "")
    np.save("two.npy", np.eye(2))
    assert run("solve two.npy b.csv --radius 99")[0] == 2


def test_a_first_bound_of_zero_on_two_unknowns_is_no_header(run):
    np.save("two.npy", np.eye(2))
    Path("low.txt").write_text("0\n1.5\n")
    assert run("least-squares two.npy ones --radius 9 --lower low.txt --out x.npy")[::2] == (0, "")
    assert np.allclose(np.load("x.npy"), [1, 1.5])


@pytest.mark.parametrize("settled", ["--labels", "--lower low.npy", "--scaling eye4.npy"])
def test_a_named_index_stops_the_command_unless_a_flag_or_a_shape_settles_it(run, settled):
    pd.DataFrame(K, pd.RangeIndex(1, 10, name="sample"), list("abcd")).to_csv("k.csv")
    np.save("b.npy", B)
    np.save("low.npy", np.full(4, -9.0))
    np.save("eye4.npy", np.eye(4))
    line = "least-squares k.csv b.npy --radius 99 --out x.npy"
    code, _, errors = run(line)
    assert (code, "--labels" in errors, Path("x.npy").exists()) == (2, True, False)
    assert run(f"{line} {settled}")[::2] == (0, "")
    assert np.allclose(np.load("x.npy"), np.linalg.lstsq(K, B)[0])


def test_two_other_readings_that_fit_give_a_warning(run):
    Path("b.csv").write_text("station,load\n2,55\n4,61\n7,27\n8,60\n")
    np.save("k.npy", np.eye(4))
    code, _, errors = run("least-squares k.npy b.csv --radius 99")
    assert (code, "--vector-labels" in errors) == (0, True)


def test_a_bound_may_be_infinite_in_any_format():
    low = np.array([[0.0], [-np.inf], [-1.0]])
    scipy.io.mmwrite("dense.mtx", low)
    scipy.io.mmwrite("sparse.mtx", scipy.sparse.coo_array(low))
    Path("octave.txt").write_text(
        "# name: lb\n# type: matrix\n# rows: 3\n# columns: 1\n 0\n -Inf\n -1\n"
    )
    for name in ("dense.mtx", "sparse.mtx", "octave.txt"):
        assert region(f"--lower {name}")["bounds"][0].tolist() == [0, -np.inf, -1]


@pytest.mark.parametrize("out", ["x.csv", "x.tsv", "x.txt.gz", "x.mtx", "x.npy"])
def test_x_is_written_in_the_shape_of_a_grid(run, out):
    np.save("big.npy", np.eye(K.size))
    np.savetxt("g.csv", K, delimiter=",")
    assert run(f"solve big.npy g.csv --radius 99 --out {out}")[0] == 0
    assert load(out).shape == K.shape and np.allclose(load(out), -K)


def test_two_readings_of_the_right_length_give_a_warning(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"0,5\n1,5\n2,25\n")))
    code, _, errors = run("least-squares eye.npy - --radius 99 --out x.npy")
    assert (code, errors.count("\n"), "--vector-decimal" in errors) == (0, 1, True)
    assert np.allclose(np.load("x.npy"), [0.5, 1.5, 2.25])


@pytest.mark.filterwarnings("always")
def test_a_solvers_warning_is_one_line_and_comes_once(run, monkeypatch):
    def warning_solve(*arguments, solve=commands.solve, **options):
        for _ in range(2):
            warnings.warn("Rounding limits\nthe residual.", RuntimeWarning, stacklevel=1)
        return solve(*arguments, **options)

    monkeypatch.setattr(commands, "solve", warning_solve)
    former = warnings.showwarning
    code, text, errors = run("solve a.npy ones --radius 1 --json")
    assert (code, errors) == (0, "lstrs-gpu: warning: Rounding limits the residual.\n")
    assert json.loads(text)["success"] and warnings.showwarning is former


@pytest.mark.parametrize(
    "C", [np.array([1.0, 2, 4]), np.array([[1.0, 1, 0], [0, 2, 1], [0, 0, 4]])]
)
def test_scaling(run, C):
    np.savetxt("c.txt", C)
    code, text, _ = run("solve a.npy ones --radius 2 --scaling c.txt --json --out x.npy")
    report, x = json.loads(text), np.load("x.npy")
    inverse = np.linalg.inv(np.diag(C) if C.ndim == 1 else C)
    best = spectral_solution(inverse.T @ A @ inverse, inverse.T @ np.ones(3), 2)[0]
    assert (code, x @ A @ x / 2 + x.sum()) == (0, pytest.approx(best))
    assert (report["norm"], report["euclidean_norm"]) == pytest.approx((2, np.linalg.norm(x)))
    code, text, _ = run("least-squares a.npy ones --radius 0.1 --scaling c.txt --json --out x.npy")
    assert np.linalg.norm(np.linalg.solve(inverse, np.load("x.npy"))) == pytest.approx(0.1)
    assert (code, json.loads(text)["norm"]) == (0, pytest.approx(0.1))


def region(flags):
    return inputs.fit(parse(f"least-squares a.npy ones --radius 1 {flags}".split())).region


def test_bounds_are_numbers_or_files():
    Path("low.txt").write_text("-Inf\n0,5\n-1\n")
    np.save("high.npy", [1, np.inf, 2])
    assert region("") == {}
    assert region("--lower -1e-3")["bounds"] == (-1e-3, np.inf)
    assert region("--upper -2 --lower -inf")["bounds"] == (-np.inf, -2)
    lower, upper = region("--lower low.txt --upper high.npy")["bounds"]
    assert (lower.tolist(), upper.tolist()) == ([-np.inf, 0.5, -1], [1, np.inf, 2])


def test_a_metric_is_a_diagonal_or_is_found_by_its_name():
    Path("m.txt").write_text("1\n2\n3\n")
    scipy.io.savemat("all.mat", {"A": A, "M": 2 * np.eye(3)})
    assert np.array_equal(region("--metric m.txt")["metric"].toarray(), np.diag([1, 2, 3]))
    assert np.array_equal(region("--metric all.mat")["metric"], 2 * np.eye(3))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve --lower 0", "solve takes no bounds, because"),
        ("solve --metric eye.npy --scaling eye.npy", "not allowed with"),
        ("solve --metric two.npy", "needs 3 x 3"),
        ("solve --scaling two.npy", "needs 3 columns"),
        ("solve --metric both.npz", "must be named metric or M"),
        ("least-squares --lower two.npy", "needs 3 numbers"),
        ("least-squares --upper nan", "cannot be NaN"),
        *[
            (f"least-squares --{flag} two.npy --{output} two.npy", "would replace")
            for flag in ("metric", "scaling", "lower", "upper")
            for output in ("out", "plot")
        ],
    ],
)
def test_a_bad_region_is_refused(run, line, cause):
    np.save("two.npy", np.eye(2))
    np.savez("both.npz", A=A, B=A)
    code, text, errors = run(f"{line} a.npy ones --radius 1")
    assert (code, text, errors.count("\n"), cause in errors) == (2, "", 1, True)
    assert np.array_equal(np.load("two.npy"), np.eye(2))


@pytest.mark.parametrize("name", ["m.mtx", "m.txt"])
def test_metric(run, name):
    M = (
        np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 4]])
        if name == "m.mtx"
        else np.diag([2.0, 1, 4])
    )
    scipy.io.mmwrite("m.mtx", scipy.sparse.coo_array(M))
    np.savetxt("m.txt", M.diagonal())
    inverse = np.linalg.inv(np.linalg.cholesky(M).T)
    for command, H, g in (("solve", A, np.ones(3)), ("least-squares", A @ A, -A.sum(0))):
        code, text, _ = run(f"{command} a.npy ones --radius 0.5 --metric {name} --json --out x.npy")
        report, x = json.loads(text), np.load("x.npy")
        best = spectral_solution(inverse.T @ H @ inverse, inverse.T @ g, 0.5)[0]
        assert (code, x @ H @ x / 2 + g @ x) == (0, pytest.approx(best))
        assert (report["norm"], report["euclidean_norm"]) == pytest.approx((0.5, np.linalg.norm(x)))


def test_a_rectangular_scaling(run):
    L = np.diff(np.eye(3), axis=0)
    np.save("l.npy", L)
    code, text, _ = run("least-squares a.npy ones --radius 0.01 --scaling l.npy --json --out x.npy")
    report, x = json.loads(text), np.load("x.npy")
    assert (code, report["norm"]) == (0, pytest.approx(0.01))
    assert np.linalg.norm(L @ x) == pytest.approx(0.01)
    assert np.allclose(A @ (A @ x - 1) + report["multiplier"] * L.T @ L @ x, 0, atol=1e-6)


def test_a_fit_with_no_l_curve_still_gets_a_plot(run):
    np.save("l.npy", np.diff(np.eye(3), axis=0))
    code, _, errors = run("least-squares a.npy ones --radius 0.01 --scaling l.npy --plot p.png")
    assert (code, Path("p.png").exists(), "error" in errors) == (0, True, False)


@pytest.mark.parametrize(
    ("flags", "multiplier", "sigma"),
    [
        ("--radius inf", 0, 1),
        ("--multiplier 2", 2, 1),
        ("--multiplier 2 --sigma 0.5", 2, 0.5),
        ("--multiplier 2 --sigma s.txt", 2, np.array([1, 2, 4])),
    ],
)
def test_a_fit_with_no_ball(run, flags, multiplier, sigma):
    Path("s.txt").write_text("1\n2\n4\n")
    code, text, _ = run(f"least-squares a.npy ones {flags} --json --out x.npy")
    assert (code, json.loads(text)["multiplier"]) == (0, multiplier)
    weighted = A.T / sigma**2
    expected = np.linalg.solve(weighted @ A + multiplier * np.eye(3), weighted.sum(axis=1))
    assert np.load("x.npy") == pytest.approx(expected)


def test_a_fit_with_an_unknown_noise_or_only_bounds(run):
    t, errors = np.linspace(0, 1, 90), np.random.default_rng(0).standard_normal(90) / 10
    np.save("k.npy", K := np.exp(-100 * (t[:, None] - t) ** 2))
    np.save("b.npy", K @ np.sin(3 * t) + errors)
    code, text, _ = run("least-squares k.npy b.npy --noise auto --json")
    assert (code, json.loads(text)["noise"]) == (0, pytest.approx(np.linalg.norm(errors), 0.1))
    assert run("least-squares eye.npy ones --upper 0.5 --out x.npy")[0] == 0
    assert np.load("x.npy").tolist() == [0.5] * 3
