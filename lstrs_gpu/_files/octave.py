"""The text that Octave's ``save`` writes by default."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from . import limits, rows, variables
from .options import Options

START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_KEY = re.compile(r"[#%] ([\w, ]+?)(?:: *(.*))?\n")
_NUMERIC = re.compile(
    r"(sparse |float |u?int\d+ )?(complex |bool )?(diagonal |permutation )?(matrix|scalar)"
    r"|bool|(double_)?range"
)


class _Variable(NamedTuple):
    kind: str
    keys: dict[str, str]
    body: str
    line: int

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keys:
            return tuple(map(int, self.body[: self.body.find("\n")].split()))
        if "rows" in self.keys:
            return int(self.keys["rows"]), int(self.keys["columns"])
        if "size" in self.keys:
            return (int(self.keys["size"]),) * 2
        return (1, 2) if "range" in self.kind else (1, 1)


def read(text: str, options: Options) -> Any:
    found, structs, line = {}, list[list[Any]](), 1
    starts = list(START.finditer(text))
    for start, before, end in zip(
        starts,
        [0] + [s.start() for s in starts],
        [*(s.start() for s in starts[1:]), len(text)],
        strict=False,
    ):
        line += text.count("\n", before, start.start())
        keys, at = {}, start.end()
        while (key := _KEY.match(text, at, end)) is not None:
            keys[key[1]], at = key[2], key.end()
        variable = _Variable(
            start[2], keys, text[at:end], line + text.count("\n", start.start(), at)
        )
        while structs and not structs[-1][1]:
            structs.pop()
        name = ".".join([*(struct[0] for struct in structs), start[1]])
        if structs:
            structs[-1][1] -= 1
        if variable.kind.endswith("struct") and (
            count := re.search(r"length: (\d+)", text[start.end() : end])
        ):
            structs.append([start[1], int(count[1])])
        elif variable.kind == "cell":
            structs.append([start[1], math.prod(variable.shape)])
        elif _NUMERIC.fullmatch(variable.kind) and "<" not in name:
            found[name] = variable
    shapes = {name: variable.shape for name, variable in found.items()}
    chosen = found[variables.choose(shapes, options)]
    values = _values(chosen)
    return (
        values.astype(np.complex64 if "complex" in chosen.kind else np.float32)
        if "float" in chosen.kind
        else values
    )


def _values(variable: _Variable) -> Any:
    kind, shape, body, line = variable.kind, variable.shape, variable.body, variable.line
    if "ndims" in variable.keys:
        body, line = body.partition("\n")[2], line + 1
    if "complex" in kind:
        body = re.sub(r"[(),]", " ", body)
    table = rows.parse_rows(body, line, Options(decimal="."))
    indices = 2 * ("sparse" in kind)
    values = table[:, indices:]
    values = values[:, ::2] + 1j * values[:, 1::2] if "complex" in kind else values
    if "range" in kind:
        return _range(*_sized(values, 3).tolist())
    limits.require_shape(shape[0], math.prod(shape[1:]))
    if "sparse" in kind:
        values, table = (
            _sized(values, int(variable.keys["nnz"])),
            table.reshape(-1, max(table.shape[1], 2)),
        )
        return limits.from_triplets(table[:, 0] - 1, table[:, 1] - 1, values, shape)
    if "diagonal" in kind:
        return scipy.sparse.diags_array(_sized(values, min(shape)), shape=shape).tocoo()
    if "permutation" in kind:
        order, steps = _sized(values, shape[0]) - 1, np.arange(shape[0])
        down, across = (order, steps) if variable.keys["orient"] == "c" else (steps, order)
        return limits.from_triplets(down, across, np.ones(shape[0]), shape)
    return _sized(values, math.prod(shape)).reshape(
        shape, order="F" if "ndims" in variable.keys else "C"
    )


def _sized(values: np.ndarray, count: int) -> np.ndarray:
    if values.size != count:
        raise ValueError(
            f"a variable has {values.size} values, not the {count} that are declared"
            + "; is the file cut short?" * (values.size < count)
        )
    return values.ravel()


def _range(base: float, limit: float, step: float) -> np.ndarray:
    count = math.floor((limit - base) / step * (1 + 3e-16) + 1e-12) + 1 if step else int(limit)
    limits.require_shape(1, count)
    values = base + step * np.arange(count)
    # As in Octave, rounding never takes the last value past the limit.
    return np.clip(values, min(base, limit), max(base, limit)) if step else values
