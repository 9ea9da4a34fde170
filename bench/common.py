"""Timing, memory and reporting for the benchmarks."""

import json
import os
import platform
import statistics
import threading
import time
import tracemalloc
from functools import partial
from pathlib import Path

import psutil

from lstrs_gpu._backends.cpu import team

OUT = Path(__file__).parent / "out"


def timed(function):
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def race(functions, rounds):
    """The median time and the value of each function. They take turns, to share the noise."""
    times, values = {name: [] for name in functions}, {}
    for _ in range(rounds):
        for name, function in functions.items():
            values[name] = None
            seconds, values[name] = timed(function)
            times[name].append(seconds)
    return {name: (statistics.median(times[name]), values[name]) for name in functions}


def host_share(function):
    """The share of a call's time that lies outside our CPU kernels, and its value."""
    inside, run = [], team.run

    def timing(*arguments):
        seconds, value = timed(partial(run, *arguments))
        inside.append(seconds)
        return value

    team.run = timing
    try:
        seconds, value = timed(function)
    finally:
        team.run = run
    return 1 - sum(inside) / seconds, value


def peak_memory(function):
    """The most memory that a call takes, in bytes.

    Resident memory misses pages that the allocator reuses, and tracemalloc misses what
    Fortran allocates, so take the larger.
    """
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def sample():
        while not done.wait(1e-3):
            samples.append(process.memory_info().rss)

    sampler = threading.Thread(target=sample)
    sampler.start()
    tracemalloc.start()
    try:
        value = function()
        samples.append(process.memory_info().rss)
    finally:
        traced = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        done.set()
        sampler.join()
    return max(max(samples) - samples[0], traced), value


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


def print_table(rows):
    """Dictionaries as a Markdown table."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
        return "" if value is None else str(value)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    print("\n| " + " | ".join(columns) + " |\n|" + "---|" * len(columns))
    for row in rows:
        print("| " + " | ".join(cell(row.get(name)) for name in columns) + " |", flush=True)


def output(name):
    OUT.mkdir(exist_ok=True)
    return OUT / name


def save(name, **results):
    path = output(f"{name}.json")
    path.write_text(json.dumps({"machine": machine(), **results}, indent=1, default=float))
    print(f"\n{machine()}. Written to bench/out/{path.name}.")
