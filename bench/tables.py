"""Generated tables, read by today's code and by the earlier releases, which git must have."""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from lstrs_gpu import load
from tests.support import tables

from .common import print_table, save

RELEASES = ("92a90f3", "607c501")
FAULTS = ("lost", "misread silently")
_READ_ALL = """
import json, sys, numpy, lstrs_gpu
assert lstrs_gpu.__file__.startswith(sys.argv[1])
def read(path):
    try:
        return numpy.squeeze(lstrs_gpu.load(path)).tolist()
    except ValueError:
        return None
json.dump([read(path) for path in json.load(sys.stdin)], sys.stdout)
"""


def read_by_release(release, paths, folder):
    """The numbers of each file, or None where the release refuses it."""
    top = Path(__file__).parents[1]
    packed = subprocess.check_output(["git", "archive", release, "lstrs_gpu"], cwd=top)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    command = [sys.executable, "-c", _READ_ALL, str(folder)]
    names = json.dumps(list(map(str, paths)))
    return json.loads(subprocess.check_output(command, input=names, cwd=folder, text=True))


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
    cases = [tables.table(seed) for seed in seeds]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        paths = [folder / f"{seed}.txt" for seed in seeds]
        for path, (_, text, _) in zip(paths, cases, strict=True):
            path.write_text(text)
        earlier = [read_by_release(release, paths, folder / release) for release in RELEASES]
        today = [tables.outcome(load, path) for path in paths]
    counts = {kind: Counter() for kind in [*sorted({case[0] for case in cases}), "all"]}
    for seed, (kind, text, meant), found, *old in zip(seeds, cases, today, *earlier, strict=True):
        judged = verdict(meant, *found, old)
        right = [f"right in {r}" for r, read in zip(RELEASES, old, strict=True) if read == meant]
        for name in (kind, "all"):
            counts[name].update(["tables", judged, *right])
        if judged in FAULTS:
            print(f"seed {seed}, {judged}: {text!r} {found[1].partition('.txt: ')[2]}")
    columns = [*sorted(set(counts["all"]) - set(FAULTS), reverse=True), *FAULTS]
    rows = [{"kind": kind, **{c: count[c] for c in columns}} for kind, count in counts.items()]
    print_table(rows)
    save("tables", rows=rows)
    sys.exit(any(counts["all"][fault] for fault in FAULTS))


if __name__ == "__main__":
    main()
