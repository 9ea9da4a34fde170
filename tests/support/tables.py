"""Seeded small tables as programs and people write them, each with the numbers that it means.

They are rich in what looks like names: small whole numbers, titles, and counting rows and columns.
"""

import warnings

import numpy as np
import pandas as pd

TITLES = [
    *("Design matrix", "design matrix", " Design matrix", '"Design matrix"', "\tDesign matrix"),
    *("Gradient", "K", "A b", "Matrix A", "My test data", "Stiffness, N/m", "Load |x| values"),
    *("Run 3", "Table 2 results", "n = 3", "h = 0.5", "Step 0.25", "3 samples of data", "3x3"),
    *("Noise 5%", "2024-01-05", "Saved 05.01.2024 10:30", "--- 1 ---", "*** Results ***"),
    *("Gradient\n--------", "Gradient\n********", "**********\nGradient\n**********", "====="),
    *("Results\n", "Results\n-", "# a comment", "% a comment", "error", "Missing data filled in"),
]
NAMES = [
    ["a", "b", "c", "d", "e", "f"],
    ["x1", "x2", "x3", "x4", "x5", "x6"],
    ["t", "u", "v", "w", "p", "q"],
    ["time", "height", "error", "weight", "age", "mass"],
    ["id", "count", "Na", "Mg", "score", "size"],
]
UNITS = ["-", "m", "[-]", "kg", "s", "[m/s]"]


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _values(rng, fewest_rows=2):
    shape = height, width = rng.integers(fewest_rows, 8), rng.integers(1, 6)
    whole = rng.integers(0, 5, shape)
    kinds = [whole, rng.integers(-3, 30, shape), rng.integers(-9, 30, shape) / 4]
    values = _pick(rng, [*kinds, rng.standard_normal(shape).round(5)])
    if rng.random() < 0.4:
        values[:, 0] = np.arange(height) + rng.integers(2)
    if rng.random() < 0.2:
        values[0] = np.arange(width)
    return values


def _typed(rng, values):
    """The rows' text, and their separator."""
    mark, point = _pick(rng, [(mark, ".") for mark in (" ", ",", "\t", ";", ", ")] + [(";", ",")])
    style = _pick(rng, ["{:.9g}", "{:.9g}", "{}", "{:.5f}", "{:.8e}", "{:10.9g}"]).format
    lines = [mark.join(style(v).replace(".", point) for v in row) for row in values.tolist()]
    return "\n".join(lines) + "\n", mark


def plain(rng):
    return _typed(rng, values := _values(rng))[0], values


def titled(rng):
    text, values = plain(rng)
    return f"{_pick(rng, TITLES)}\n{text}", values


def named_columns(rng):
    text, mark = _typed(rng, values := _values(rng))
    lines = [_pick(rng, TITLES)] * (rng.random() < 0.3)
    lines.append(mark.join(_pick(rng, NAMES)[: values.shape[1]]))
    lines += [mark.join(UNITS[: values.shape[1]])] * (rng.random() < 0.3)
    return "\n".join([*lines, text]), values


def spreadsheet(rng):
    """Padded with empty cells and rows, and with quotes around a cell that holds the separator."""
    values = _values(rng)
    mark, point = _pick(rng, [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ",")])
    width = values.shape[1]
    rows = [[f"{v:.9g}".replace(".", point) for v in row] for row in values.tolist()]
    rows = [_pick(rng, NAMES)[:width]] * (rng.random() < 0.5) + rows
    if rng.random() < 0.4:
        rows.insert(rng.integers(len(rows) + 1), [""] * width)
    if rng.random() < 0.4:
        rows.insert(0, [_pick(rng, TITLES[:2] + TITLES[5:16])] + [""] * (width - 1))
    lines = (mark.join(f'"{cell}"' if mark in cell else cell for cell in row) for row in rows)
    return "\n".join(lines) + "\n", values


def decimal_comma_column(rng):
    values = (np.abs(_values(rng)[:, :1]) + _pick(rng, [0.5, 0.25, -0.75])).round(5)
    text = "".join(f"{value:.9g}\n" for value in values.ravel()).replace(".", ",")
    return _pick(rng, ["", "g\n", "Gradient\n"]) + text, values


def from_pandas(rng):
    values = _values(rng)
    height, width = values.shape
    header = rng.random() < 0.75
    indices = [None, None, list("pqrstuvw")[:height], pd.date_range("2024-01-01", periods=height)]
    # With no header, row numbers that do not count are data to any reader.
    index = _pick(rng, indices + [rng.permutation(20)[:height]] * header)
    frame = pd.DataFrame(values, index, _pick(rng, [None, _pick(rng, NAMES)[:width]]))
    mark, point = _pick(rng, [(",", "."), (",", "."), ("\t", "."), (" ", "."), (";", ",")])
    text = frame.to_csv(sep=mark, decimal=point, header=header, index=rng.random() < 0.6)
    return text, values


def from_r(rng):
    quoted, header, labels = rng.random(3) < (0.5, 0.8, 0.7)
    # So are fewer than four bare row numbers from 1.
    values = _values(rng, 2 if quoted or header else 4)
    mark, point = _pick(rng, [(" ", "."), (" ", "."), (",", "."), ("\t", "."), (";", ",")])
    name = '"{}"'.format if quoted else str
    rows = [[f"{v:.15g}".replace(".", point) for v in row] for row in values.tolist()]
    if labels:
        rows = [[name(i + 1), *row] for i, row in enumerate(rows)]
    if header:
        names = _pick(rng, [[f"V{j + 1}" for j in range(6)], _pick(rng, NAMES)])
        corner = [""] * bool(labels and mark != " " and rng.random() < 0.5)
        rows.insert(0, list(map(name, corner + names[: values.shape[1]])))
    return "".join(mark.join(row) + "\n" for row in rows), values


KINDS = [plain, titled, titled, named_columns, spreadsheet, from_pandas, from_pandas, from_r]
KINDS += [titled, named_columns, decimal_comma_column]


def table(seed):
    """The name of its kind, its text, and its numbers."""
    rng = np.random.default_rng(seed)
    kind = _pick(rng, KINDS)
    text, values = kind(rng)
    return kind.__name__, text, np.squeeze(values).tolist()


def outcome(load, path, **options):
    """The numbers, or None if they were refused, and the text of the warnings or the refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            numbers = np.squeeze(load(path, **options)).tolist()
        except ValueError as error:
            return None, str(error)
    return numbers, " ".join(str(warning.message) for warning in caught)
