"""Writers of the formats that SciPy cannot write."""

import h5py
import numpy as np
import scipy.sparse


def _block(values, per_line, pattern):
    cells = [pattern % value for value in values]
    return ["".join(cells[i : i + per_line]) for i in range(0, len(cells), per_line)]


def harwell_boeing(matrix, kind="RSA", rutherford=False, tight=False):
    """``tight`` leaves no blank between the fields, as Fortran may."""
    stored = scipy.sparse.csc_array(scipy.sparse.tril(matrix) if kind[1] == "S" else matrix)
    width = len(str(max(stored.nnz + 1, matrix.shape[0]))) + (not tight)
    count, value_width = 80 // width, 23 + (not tight)
    blocks = [_block(a + 1, count, f"%{width}d") for a in (stored.indptr, stored.indices)]
    values = [] if kind[0] == "P" else _block(stored.data, 3, f"%{value_width}.16E")
    blocks.append([line.replace("E", "D") for line in values] if tight else values)
    cards = [sum(map(len, blocks)), *map(len, blocks)] + [0] * (not rutherford)
    sizes = (*stored.shape, stored.nnz, 0)
    integers = f"({count}I{width})".ljust(16)
    header = [
        "A test matrix".ljust(72) + "KEY",
        "".join(f"{card:14d}" for card in cards),
        (kind.lower() if rutherford else kind).ljust(14) + "".join(f"{s:14d}" for s in sizes),
        2 * integers + (f"(1P,3D{value_width}.16)" if values else ""),
    ]
    return "\n".join(header + [line for block in blocks for line in block]) + "\n"


def matlab_73(path, **variables):
    def put(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for field, inner in value.items():
                put(item, field, inner)
        elif scipy.sparse.issparse(value):
            item, value = group.create_group(name), value.tocsc()
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item.update(data=value.data, ir=np.uint64(value.indices), jc=np.uint64(value.indptr))
        else:
            item = group.create_dataset(name, data=np.atleast_2d(value).T)
        item.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
