"""Control groups, and a kernel cache that is damaged, unwritable or raced for."""

import importlib
import os
import pkgutil
import subprocess
import sys

import pytest

from lstrs_gpu._backends import cpu
from lstrs_gpu._backends.system import machine

GIB = 1 << 30
GROUPS = {
    "version 1": {
        "membership": "7:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job\n",
        "memory/slurm/job/memory.limit_in_bytes": f"{3 * GIB}",
        "memory/slurm/job/memory.stat": f"cache {GIB}\nrss 5\ntotal_rss {GIB}",
        "memory/slurm/job/step/memory.limit_in_bytes": "9223372036854771712",
        "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": "250000",
        "cpu,cpuacct/slurm/job/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
    },
    "version 2": {
        "membership": "0::/pod/app\n",
        "pod/memory.max": "max",
        "pod/memory.high": f"{3 * GIB}",
        "pod/memory.stat": f"anon {GIB}\nfile {GIB}",
        "pod/cpu.max": "max 100000",
        "pod/app/cpu.max": "300000 100000",
    },
}


@pytest.mark.parametrize("name", GROUPS)
def test_control_groups(name, tmp_path, monkeypatch):
    for path, text in GROUPS[name].items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert (machine._free_in_cgroups(), machine.cpu_quota.__wrapped__()) == (2 * GIB, 3)


# A long vector and a function need only the smallest kernels.
SOLVE = """import sys, numpy as np, lstrs_gpu
g = np.ones(120_000, sys.argv[1])
result = lstrs_gpu.solve(lambda v: 2 * v, g, 1e3)
assert "numba" in sys.modules and result.success and np.allclose(result.x, -0.5)
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"


def solve_at_once(cache, *precisions, before=""):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "NUMBA_DEBUG_CACHE": "1"}
    command = [sys.executable, "-B", "-c", before + SOLVE]
    options = {"env": environment, "stdout": subprocess.PIPE, "text": True}
    runs = [subprocess.Popen([*command, precision], **options) for precision in precisions]
    logs = [run.communicate()[0] for run in runs]
    assert [run.returncode for run in runs] == [0] * len(runs)
    return "".join(logs)


def test_the_cache_survives_a_race_and_damage(tmp_path):
    solve_at_once(tmp_path, "float32", "float64")
    assert "saved" not in solve_at_once(tmp_path, "float32", "float64")
    files = sorted(tmp_path.rglob("*.nbc"))
    for k, path in enumerate(files):
        content = path.read_bytes()
        path.write_bytes([b"", content[:-99], content[:999] + b"x" * 50 + content[1049:]][k % 3])
    assert len(files) > 3
    assert "loaded" not in solve_at_once(tmp_path, "float64")
    assert "saved" not in solve_at_once(tmp_path, "float64")


def test_no_two_compiled_functions_share_a_name():
    """Cached kernels are linked by name, whichever process compiled them."""
    found = {
        value.py_func
        for module in pkgutil.iter_modules(cpu.__path__, f"{cpu.__name__}.")
        for value in vars(importlib.import_module(module.name)).values()
        if hasattr(value, "py_func")
    }
    assert len({(f.__module__, f.__qualname__) for f in found}) == len(found) > 40


def test_a_large_solve_with_numba_switched_off():
    script = """import numpy as np, lstrs_gpu
from lstrs_gpu._cli.main import main
A, g = lstrs_gpu.Stencil.laplacian((80, 80), diagonal=1.0), np.ones(6400)
for form in (A, A.tocsr()):
    for preconditioner in (None, "multigrid"):
        result = lstrs_gpu.solve(form, g, 1e3, preconditioner=preconditioner)
        assert result.success and np.allclose(A @ result.x, -g)
assert main(["info"]) == 0
"""
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of files")
def test_a_full_disk_costs_only_the_cache(tmp_path):
    assert "saved" not in solve_at_once(tmp_path, "float64", before=FULL_DISK)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
