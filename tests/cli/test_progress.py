import io
import sys

import pytest

from lstrs_gpu import _progress
from lstrs_gpu._progress import announce_compilation, progress_display
from lstrs_gpu._result import Progress

RECORDS = [Progress("lanczos", count, 1.2345678, 1 / count) for count in range(1, 400)]
RECORDS.append(Progress("probe", 400, 2.0))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def written(monkeypatch, stream, **options):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_display(**options) as display:
        for record in RECORDS:
            display(record)
    return stream.getvalue()


def on_screen(text):
    line = ""
    for part in text.removesuffix("\n").split("\r"):
        line = part + line[len(part) :]
    return line


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_one_line_is_redrawn_and_ends_on_the_last_record(monkeypatch, stream):
    text = written(monkeypatch, stream())
    assert (text.count("\n"), text[-1]) == (1, "\n")
    words = on_screen(text).split()
    assert (words[:5], len(words)) == (["probe", "400", "products", "multiplier", "2"], 7)


def test_a_log_gets_whole_lines(monkeypatch):
    text = written(monkeypatch, io.StringIO())
    lines = text.splitlines()
    assert "\r" not in text
    assert (lines[0].split()[1], lines[-1].split()[1]) == ("1", "400")
    assert len(lines) < len(RECORDS)


def test_a_transient_display_leaves_nothing(monkeypatch):
    assert written(monkeypatch, io.StringIO(), transient=True) == ""
    assert written(monkeypatch, Terminal(), enabled=False) == ""
    text = written(monkeypatch, Terminal(), transient=True)
    assert ("products" in text, on_screen(text).strip()) == (True, "")


def test_iterations_of_a_minimisation(capsys):
    with progress_display() as display:
        display.iteration(3, -1.5, 0.02, 4.0)
    assert capsys.readouterr().err.split()[:6] == [
        "iteration",
        "3",
        "f",
        "-1.5",
        "gradient",
        "2.0e-02",
    ]


def test_a_closed_stream_does_not_hide_the_solves_own_error(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (closed, None):
        monkeypatch.setattr(sys, "stderr", stream)
        with pytest.raises(KeyError), progress_display() as display:
            display(RECORDS[0])
            raise KeyError


def test_only_an_open_display_announces_a_compilation(capsys):
    with progress_display(), progress_display(enabled=False):
        announce_compilation()
    announce_compilation()
    assert capsys.readouterr().err.count("compiling kernels") == 1


def test_a_terminal_hears_of_compilation_once_without_a_display(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _progress._say_once.cache_clear()
    for _ in range(3):
        announce_compilation()
    assert capsys.readouterr().err.count("this happens once\n") == 1
