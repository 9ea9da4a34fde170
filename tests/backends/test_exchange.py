"""Arrays that are too large for one MPI message."""

from tests.backends.test_mpi import launch, pytestmark  # noqa: F401


def exchange_in_small_messages():
    import numpy as np
    from mpi4py import MPI

    from lstrs_gpu._backends.mpi import ranks as module

    class Limited(MPI.Intracomm):
        def alltoall(self, parcels):
            assert sum(parcel.nbytes for parcel in parcels) <= 160
            return super().alltoall(parcels)

    def parcel(sender, receiver):
        return np.arange(37 * sender + 5 * receiver) + 1000.0 * receiver

    module._MESSAGE_BYTES, ranks = 160, module.MpiRanks(Limited(MPI.COMM_WORLD))
    received = ranks.exchange([parcel(ranks.rank, other) for other in range(2)])
    assert all(np.array_equal(received[other], parcel(other, ranks.rank)) for other in range(2))
    assert (ranks.sharers("one card"), ranks.sharers(ranks.rank)) == (2, 1)


def test_a_large_exchange_goes_in_rounds():
    done = launch(2, "mpi4py", "-m", __name__)
    assert (done.returncode, done.stdout.count("finished")) == (0, 2), done.stderr[-1500:]


if __name__ == "__main__":
    exchange_in_small_messages()
    print("finished")
