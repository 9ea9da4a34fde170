"""Seeded small tables as programs and people write them, each with the numbers that it means.

They are rich in what looks like names: small whole numbers, titles, and counting rows and columns.
"""

import io
import itertools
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


EVERYDAY_NAMES = [
    ["temp", "pressure", "flow", "depth", "rain"],
    ["Ozone", "Solar.R", "Wind", "Temp", "Month"],
    ["temp", "RH (%)", "flow", "# of runs", "% clay"],
    ["% sand", "Air temp", "x1", "pH", "Yield %"],
    [0.5, 1.0, 1.5, 2.0, 2.5],
    [400, 450, 500, 550, 600],
    range(5),
]


def _measurements(rng):
    shape = rng.integers(4, 30), rng.integers(1, 6)
    normal = rng.standard_normal(shape)
    return _pick(rng, [normal, normal.round(4), (20 * normal).round(1), rng.integers(0, 99, shape)])


def frame(rng):
    """Saved by pandas, perhaps after filtering, with an index that may have a name."""
    values = _measurements(rng)
    height, width = values.shape
    rising = np.sort(rng.permutation(3 * height)[:height])
    indices = [range(height), range(height), range(1, height + 1), rising, rng.permutation(rising)]
    labels = [f"plot #{i}" for i in range(height)]
    name = _pick(rng, [None, None, None, None, "sample", "Unnamed: 0", "station"])
    index = pd.Index(_pick(rng, [*indices, labels]), name=name)
    names = _pick(rng, EVERYDAY_NAMES)[:width]
    # Numbers as names, with no index beside them, are data to any reader.
    indexed = rng.random() < 0.7 or names[0] in (0.5, 400)
    mark, point = _pick(rng, [(",", "."), (",", "."), ("\t", "."), (";", ",")])
    return pd.DataFrame(values, index, names).to_csv(sep=mark, decimal=point, index=indexed), values


def unquoted_from_r(rng):
    values, mark = _measurements(rng), _pick(rng, [" ", " ", "\t", ","])
    rows = [[str(i), *(f"{v!r}" for v in row)] for i, row in enumerate(values.tolist(), 1)]
    names = _pick(rng, EVERYDAY_NAMES[:2] + NAMES)[: values.shape[1]]
    return "".join(mark.join(row) + "\n" for row in [names, *rows]), values


def indented_sheet(rng):
    """A table that does not begin in cell A1."""
    values, mark = _measurements(rng), _pick(rng, ",;\t")
    names = [_pick(rng, EVERYDAY_NAMES[:3])[: values.shape[1]]] * (rng.random() < 0.7)
    rows = [[""] * values.shape[1]] * rng.integers(1, 3) + names + values.tolist()
    margin, end = mark * rng.integers(1, 3), mark * rng.integers(2)
    return "".join(margin + mark.join(map(str, row)) + end + "\n" for row in rows), values


def from_numpy(rng):
    values = _measurements(rng)
    if rng.random() < 0.3:
        values = values + 1j * values[::-1]
    header = _pick(rng, ["", "", "a b c", "Design matrix"])
    np.savetxt(text := io.StringIO(), values, delimiter=_pick(rng, " ,;\t"), header=header)
    return text.getvalue(), values


def everyday_table(seed):
    """As ``table``, of a size and with names that measurements have, and saved in several ways."""
    rng = np.random.default_rng(seed)
    kind = _pick(rng, [frame, frame, frame, unquoted_from_r, indented_sheet, from_numpy])
    text, values = kind(rng)
    title = _pick(rng, ["", "", "", "\n", "Field data, spring\n", "Results\n\n", "# saved\n"])
    text = (title + text + _pick(rng, ["", "", "\n\n"])).replace("\n", _pick(rng, ["\n", "\r\n"]))
    return kind.__name__, text, np.squeeze(values).tolist()


def as_r_writes(values, separator, point, header, labels, quoted):
    """As write.table does; with header = "corner", as write.csv does."""
    name = '"{}"'.format if quoted else str
    lines = [[f"{value:.15g}".replace(".", point) for value in row] for row in values]
    if labels:
        lines = [[name(i + 1), *row] for i, row in enumerate(lines)]
    if header:
        corner = [name("")] * (labels and header == "corner")
        lines.insert(0, corner + [name(f"V{j + 1}") for j in range(values.shape[1])])
    return "".join(separator.join(line) + "\n" for line in lines)


def dialects(seed):
    """One table in each way that pandas and R write it.

    With each text come its numbers, whether it may be doubted, and the options that describe it.
    """
    rng = np.random.default_rng(seed)
    shape = (rng.integers(2, 7), rng.integers(1, 5))
    whole = rng.integers(-2, 12, shape)
    values = _pick(rng, [whole, np.abs(whole), whole / 8, rng.standard_normal(shape).round(9)])
    names = [[f"{letter}{i}" for i in range(m)] for letter, m in zip("rc", shape, strict=True)]
    marks = [(",", "."), ("\t", "."), (" ", "."), (";", "."), (";", ","), ("|", ".")]
    for (mark, point), header, labels in itertools.product(marks, (True, False), (True, False)):
        told = {"header": header, "labels": labels, "decimal": point}
        for index, columns in itertools.product((None, names[0]), (None, names[1])):
            saved = pd.DataFrame(values, index, columns)
            text = saved.to_csv(sep=mark, decimal=point, header=header, index=labels)
            yield text, values, not (header and labels), told
        for style, quoted in itertools.product((header, header and "corner"), (True, False)):
            # Bare row numbers from 1 with no header are a column of data to any reader.
            if quoted or header or not labels:
                shown = header and labels and (quoted or style == "corner")
                text = as_r_writes(values, mark, point, style, labels, quoted)
                yield text, values, not shown, told


def outcome(load, path, **options):
    """The numbers, or None if they were refused, and the text of the warnings or the refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            numbers = np.squeeze(load(path, **options)).tolist()
        except ValueError as error:
            return None, str(error)
    return numbers, " ".join(str(warning.message) for warning in caught)
