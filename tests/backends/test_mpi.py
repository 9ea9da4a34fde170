"""Real ranks under mpiexec, each run with a time limit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")


def launch(ranks, *arguments, **environment):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", *arguments]
    environment = {
        **os.environ,
        "MPIEXEC_TIMEOUT": "240",
        "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
        **environment,
    }
    root = Path(__file__).parents[2]
    return subprocess.run(
        command, cwd=root, env=environment, text=True, capture_output=True, timeout=300
    )


def assert_finishes(ranks, *scenarios):
    # Through mpi4py's runner, a failed assertion on one rank ends all.
    done = launch(ranks, "mpi4py", "-m", "tests.support.mpi_scenarios", *scenarios)
    assert (done.returncode, done.stdout.count("finished")) == (0, ranks), done.stderr[-1500:]


@pytest.mark.parametrize(
    ("ranks", "scenario"),
    [
        (1, "small"),
        (2, "small"),
        (3, "small"),
        (2, "fused"),
        (3, "fused"),
        (2, "uses"),
        (4, "uses"),
        (2, "preconditioned"),
        (3, "preconditioned"),
    ],
)
def test_the_guarantee(ranks, scenario):
    assert_finishes(ranks, scenario)


@pytest.mark.parametrize(
    ("ranks", "scenario"),
    [(2, "pylops_objects"), (3, "replay"), (2, "faults"), (3, "faults"), (4, "traffic")],
)
def test_scenario(ranks, scenario):
    assert_finishes(ranks, scenario)


def test_ranks_share_the_cores_for_blas_during_a_solve():
    assert_finishes(2, "blas_threads")


def test_each_rank_on_its_own_gpu(standin):
    assert_finishes(3, "on_gpus")


def test_preconditioners_and_running_out_of_memory_on_two_gpus(standin):
    # In one launch, so that they share their compiled kernels.
    assert_finishes(2, "preconditioned_on_gpus", "out_of_memory")


def test_a_rank_that_fails_inside_the_users_own_messages_ends_the_job():
    scenario = ("tests.support.mpi_scenarios", "fault_before_the_users_own_messages")
    done = launch(2, *scenario, LSTRS_GPU_MPI_PATIENCE="1")
    assert done.returncode != 0
    assert "RuntimeError: lost" in done.stderr


def test_the_demo_prints_once():
    done = launch(4, "lstrs_gpu", "demo", "--mpi")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("success: True") == 3
