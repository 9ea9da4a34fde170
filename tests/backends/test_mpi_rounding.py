"""Uneven rows and float32 on real ranks. Of three ranks, one has no rows."""

import pytest

from tests.backends.test_mpi import MPIEXEC, launch


@pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")
@pytest.mark.parametrize("ranks", [2, 3])
def test_rounding_on_several_ranks(ranks):
    done = launch(ranks, "mpi4py", "-m", "tests.support.mpi_rounding")
    assert (done.returncode, done.stdout.count("finished")) == (0, ranks), done.stderr[-1500:]
