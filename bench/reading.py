"""Time and memory of ``load`` at 1e6 and 1e7 entries, beside ``scipy.io.mmread``."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from lstrs_gpu import load
from tests.support import writers

from .common import print_table, race, save


def files(folder, entries):
    rng, n = np.random.default_rng(0), entries // 10
    places = tuple(np.sort(rng.integers(n, size=(2, entries), dtype=np.int32), axis=0)[::-1])
    lower = scipy.sparse.csr_array((rng.standard_normal(entries), places), (n, n))
    writes = {
        "general.mtx": lambda path: scipy.io.mmwrite(path, lower, symmetry="general"),
        "symmetric.mtx": lambda path: scipy.io.mmwrite(path, lower, symmetry="symmetric"),
        "utf-16.mtx": lambda path: path.write_text((folder / "general.mtx").read_text(), "utf-16"),
        "matrix.rsa": lambda path: path.write_text(writers.harwell_boeing(lower)),
        "vector.csv": lambda path: np.savetxt(path, lower.data),
        "matrix.npz": lambda path: scipy.sparse.save_npz(path, lower),
        "matrix.mat": lambda path: scipy.io.savemat(path, {"A": lower}),
    }
    for name, write in writes.items():
        write(folder / name)
        yield folder / name


def peak_of_load(path):
    """In a process of its own, because tracing slows the text readers tenfold."""
    code = (
        "import sys, psutil, scipy.io, lstrs_gpu; before = psutil.Process().memory_info().rss; "
        "lstrs_gpu.load(sys.argv[1]); "
        "peak = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]; "
        "print(1024 * int(peak) - before)"
    )
    return int(subprocess.check_output([sys.executable, "-c", code, path]))


def main():
    rows = []
    for entries in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            for path in files(Path(folder), entries):
                readers = {"load": partial(load, path)}
                if path.name in ("general.mtx", "symmetric.mtx"):
                    readers["mmread"] = partial(scipy.io.mmread, path)
                peak = peak_of_load(path)
                times = {k: v[0] for k, v in race(readers, 7 if len(readers) > 1 else 1).items()}
                rows.append(
                    {
                        "File": path.name,
                        "Entries": f"{entries:.0e}",
                        "File MB": path.stat().st_size / 1e6,
                        "Seconds": times["load"],
                        "Peak MB": peak / 1e6,
                        "Time / mmread's": times["load"] / times["mmread"]
                        if len(times) > 1
                        else None,
                    }
                )
    print_table(sorted(rows, key=lambda row: row["File"]))
    save("reading", rows=rows)


if __name__ == "__main__":
    main()
