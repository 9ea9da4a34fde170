"""Parsing the command line."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._backends.selection import NAMES as BACKENDS
from .._krylov.eigensolvers import NAMES as EIGENSOLVERS
from .._preconditioners.choice import NAMES as PRECONDITIONERS
from . import commands, demo, info, inputs

_BOUNDS = ("--lower", "--upper")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _number_or_auto(word: str) -> float | str:
    if word != "auto" and not _is_number(word):
        raise argparse.ArgumentTypeError(f"give a number or 'auto', not {word!r}")
    return word if word == "auto" else float(word)


def _number_or_path(word: str) -> float | Path:
    return float(word) if _is_number(word) else Path(word)


def _bound(word: str) -> float | Path:
    if _is_number(word) and math.isnan(float(word)):
        raise argparse.ArgumentTypeError("a bound cannot be NaN; inf and -inf stand for none")
    return _number_or_path(word)


def _add_bounds(parser: argparse.ArgumentParser, hidden: bool = False) -> None:
    for flag in _BOUNDS:
        about = argparse.SUPPRESS if hidden else f"{flag[2:]} bound on x: a number, or a file"
        parser.add_argument(flag, type=_bound, metavar="BOUND", help=about)


def _add_solver_options(parser: argparse.ArgumentParser, plot: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--metric", type=Path, metavar="FILE", help="M, for the region x'Mx <= R^2")
    add("--scaling", type=Path, metavar="FILE", help="L or its diagonal, for the region |Lx| <= R")
    add = parser.add_argument
    add("--rtol", type=float, help="relative residual (default 1e-8, or 1e-4 in float32)")
    add("--out", type=Path, metavar="FILE", help="write x in the format of its name; - prints it")
    add("--json", action="store_true", help="print the result as JSON, alone on standard output")
    add("--plot", type=Path, metavar="FILE", help=f"draw {plot}")
    add("--preconditioner", choices=(*PRECONDITIONERS, "none"), default="auto")
    add("--backend", choices=BACKENDS, help="default: the configuration, or else numpy")
    add("--max-matvecs", type=int, metavar="N", help="limit on products")
    add("--memory", type=float, metavar="BYTES", help="limit on work space")
    add("--seed", type=int, default=0, help="for the probe and for a random vector")
    _add_reading_options(parser.add_argument_group("reading the matrix"), "--")
    flags = ", ".join(f"--{name}-header" for name in ("vector", *inputs.FILE_FLAGS))
    others = parser.add_argument_group(
        "reading the other files", f"Each has those options under its own name: {flags}, ..."
    )
    for name in ("vector", *inputs.FILE_FLAGS):
        _add_reading_options(others, f"--{name}-", hidden=True)


def _add_reading_options(group: Any, prefix: str, hidden: bool = False) -> None:
    def add(name: str, about: str, **how: Any) -> None:
        group.add_argument(prefix + name, help=argparse.SUPPRESS if hidden else about, **how)

    either = argparse.BooleanOptionalAction
    add("variable", "which array, in a file of several", metavar="NAME")
    add("header", "whether its first line names the columns", action=either)
    add("labels", "whether its first column names the rows", action=either)
    add("decimal", "'.' or ','", choices=(".", ","), metavar="MARK")
    add("skip-empty", "leave out rows of empty cells", action="store_true")
    add("skip-first-row", "the first row of numbers names the columns", action="store_true")
    add("triplets", "lines 'i j value', from 0 or 1", type=int, choices=(0, 1))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lstrs-gpu",
        description="Certified global solutions of large trust-region subproblems.",
        epilog="Exit codes: 0 success, 1 unconverged, 2 bad input, 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"lstrs-gpu {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, run: object) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    solve = command("solve", "minimise x'Ax/2 + g'x subject to |x| <= R", commands.run_solve)
    solve.add_argument("matrix", metavar="A", type=Path, help="a symmetric matrix file")
    solve.add_argument(
        "vector", metavar="G", nargs="?", help="a file, 'ones' or 'random' (default: g in A's file)"
    )
    solve.add_argument("--radius", type=float, required=True, metavar="R")
    solve.set_defaults(sigma=None)
    solve.add_argument("--eigensolver", choices=EIGENSOLVERS, default="auto")
    # Accepted only to be refused with the reason.
    _add_bounds(solve, hidden=True)
    _add_solver_options(solve, "the convergence, and x")

    fit = command("least-squares", "minimise |Kx - b| subject to |x| <= R", commands.run_fit)
    fit.add_argument("matrix", metavar="K", type=Path, help="a matrix file")
    fit.add_argument(
        "vector", metavar="B", nargs="?", help="a file, 'ones' or 'random' (default: b in K's file)"
    )
    add = fit.add_mutually_exclusive_group().add_argument
    add("--radius", type=float, metavar="R", help="inf, or bounds alone, give the plain fit")
    add("--noise", type=_number_or_auto, help="the smallest x with |Kx - b| <= NOISE; or 'auto'")
    add("--multiplier", type=float, metavar="MU", help="minimise |Kx - b|^2 + MU |x|^2")
    fit.add_argument(
        "--sigma", type=_number_or_path, help="b's standard deviation, or a file of it"
    )
    _add_bounds(fit)
    _add_solver_options(fit, "the L-curve")

    show = command("demo", "solve a million unknowns, a hard case and a stiff problem", demo.run)
    show.add_argument("--mpi", action="store_true", help="split the grids over mpiexec's ranks")
    show.add_argument("--plot", type=Path, metavar="FILE", help="draw the hard case")
    about = command("info", "show versions, devices and the chosen backend", info.run)
    for sub in (show, about):
        sub.add_argument("--backend", choices=BACKENDS)
    return parser


def _with_bounds_attached(argv: Sequence[str]) -> list[str]:
    """argparse takes -inf and -1e-3 for options, unless they are written as --lower=-inf."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _BOUNDS and _is_number(word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments, rest = parser.parse_known_args(
        _with_bounds_attached(sys.argv[1:] if argv is None else argv)
    )
    # argparse gives up on an optional positional as soon as it meets an option.
    if rest and getattr(arguments, "vector", "") is None and not rest[0].startswith("-"):
        arguments.vector = rest.pop(0)
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    sizes = ("radius", "noise", "multiplier", "lower", "upper")
    if arguments.run is commands.run_fit and all(getattr(arguments, n) is None for n in sizes):
        parser.error("one of --radius --noise --multiplier --lower --upper is required")
    return arguments
