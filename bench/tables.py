"""Generated tables, read by today's code and by the earlier releases, which git must have."""

import argparse
import io
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from lstrs_gpu import load
from tests.support import tables

from .common import print_table, save

RELEASES = ("92a90f3", "607c501", "4fe28e1")
FAULTS = ("lost", "misread silently")
_READ_ALL = """
import pickle, sys, lstrs_gpu
assert lstrs_gpu.__file__.startswith(sys.argv[1])
sys.path.append(sys.argv[2])
from tests.support.tables import outcome
paths = pickle.load(sys.stdin.buffer)
pickle.dump([outcome(lstrs_gpu.load, path) for path in paths], sys.stdout.buffer)
"""


def read_by_release(release, paths, folder):
    """The numbers of each file, or None where the release refuses it, and what it said."""
    top = Path(__file__).parents[1]
    packed = subprocess.check_output(["git", "archive", release, "lstrs_gpu"], cwd=top)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    command = [sys.executable, "-c", _READ_ALL, str(folder), str(top)]
    return pickle.loads(subprocess.check_output(command, input=pickle.dumps(paths), cwd=folder))


def verdict(meant, today, said, earlier):
    if today == meant:
        return "right, with a warning" if said else "right"
    if today is not None and not said:
        return "misread silently"
    kept_more = today is not None and np.size(today) > np.size(meant)
    # Where the releases read the very same text in two ways, the fuller one loses nothing.
    if meant in earlier and not (kept_more and today in earlier):
        return "lost"
    if today is None:
        return "refused"
    return "more kept, with a warning" if kept_more else "other reading, with a warning"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    cases = [("small", *tables.table(seed)[1:]) for seed in seeds]
    cases += [("everyday", *tables.everyday_table(seed)[1:]) for seed in seeds]
    cases += [
        ("dialects", text, np.squeeze(values).tolist())
        for seed in range(40)
        for text, values, *_ in tables.dialects(seed)
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        paths = [folder / f"{place}.txt" for place in range(len(cases))]
        for path, (_, text, _) in zip(paths, cases, strict=True):
            path.write_bytes(text.encode())
        earlier = [read_by_release(release, paths, folder / release) for release in RELEASES]
        today = [tables.outcome(load, path) for path in paths]
    counts = defaultdict(Counter)
    for (kind, text, meant), found, *old in zip(cases, today, *earlier, strict=True):
        numbers = [read for read, _ in old]
        counts[kind, RELEASES[-1]][verdict(meant, *old[-1], numbers[:-1])] += 1
        counts[kind, "today"][judged := verdict(meant, *found, numbers)] += 1
        if judged in FAULTS:
            print(f"{judged}: {text[:100]!r} {found[1].partition('.txt: ')[2]}")
    columns = [*sorted(set().union(*counts.values()) - set(FAULTS), reverse=True), *FAULTS]
    rows = [
        {"tables": kind, "reader": reader, **{column: count[column] for column in columns}}
        for (kind, reader), count in counts.items()
    ]
    print_table(rows)
    save("tables", rows=rows)
    # Some everyday tables hold no sign of their index, so only a loss is a fault there.
    faults = [row["lost"] for row in rows if row["reader"] == "today"]
    sys.exit(any(faults) or bool(counts["small", "today"]["misread silently"]))


if __name__ == "__main__":
    main()
