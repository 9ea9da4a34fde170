"""Whatever a release could pickle opens whole, and a stencil can be sent to another process."""

import copy
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg

import lstrs_gpu
from lstrs_gpu import Stencil, solve
from tests.data.pickles import make
from tests.support.judge import spectral_solution

SAMPLES = {
    f"{name} of {path.stem}": sample
    for path in sorted(Path(make.__file__).parent.glob("*.pickle"))
    for name, sample in pickle.loads(path.read_bytes()).items()
}


def assert_holds(found, stored):
    """A later release may add fields, and its L-curve may round differently."""
    if isinstance(stored, dict):
        for name, value in stored.items():
            assert_holds(found[name], value)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair)
    elif isinstance(stored, float):
        assert found == pytest.approx(stored, rel=1e-10, abs=0, nan_ok=True)
    else:
        assert found == stored


def test_there_are_samples_of_each_release():
    for release in ("92a90f3", "607c501", "4fe28e1"):
        assert {f"{name} of {release}" for name in ("stencil", "result", "fit")} <= {*SAMPLES}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_released_pickle_opens_whole(name):
    stored, facts = SAMPLES[name]
    opened = pickle.loads(stored)
    if type(opened).__module__.startswith("lstrs_gpu"):
        assert type(opened) is getattr(lstrs_gpu, type(opened).__name__)
    assert repr(opened)
    assert_holds(make.facts(opened), facts)
    assert_holds(make.facts(pickle.loads(pickle.dumps(opened))), facts)
    if isinstance(opened, Stencil):
        A, g = np.array(facts["matrix"]), np.cos(np.arange(opened.shape[0]))
        x = solve(opened, g, 0.5).x
        assert x @ A @ x / 2 + g @ x == pytest.approx(spectral_solution(A, g, 0.5)[0])


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", ("neumann", "periodic")])
@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A))]
)
def test_a_stencil_can_be_copied(boundary, library, clone):
    field = pytest.importorskip(library).asarray(make.FIELD)
    options = {"boundary": boundary, "diagonal": -field}
    for A in (
        Stencil.laplacian((3, 4), **options),
        Stencil.diffusion((3, 4), field, spacing=(0.5, 2), **options),
        Stencil.from_couplings((3, 4), {(1, -1): field, (0, 2): 3.0}, **options),
        Stencil.from_couplings((3, 4), {}, **options),
    ):
        A.units = "W/m/K"
        twin = clone(A)
        assert twin.units == A.units
        assert (repr(twin), type(twin.diagonal)) == (repr(A), type(A.diagonal))
        assert np.array_equal(twin.tocsr().toarray(), A.tocsr().toarray())
        assert (twin @ field).tolist() == (A @ field).tolist()


def test_a_pickled_stencil_keeps_a_changed_diagonal_and_names_no_private_class():
    A = Stencil.diffusion((3, 4), make.FIELD)
    A.diagonal[0, 0] = -50.0
    stored = pickle.dumps(A)
    assert pickle.loads(stored).tocsr()[0, 0] == -50
    names = {str(value) for _, value, _ in pickletools.genops(stored)}
    assert {name for name in names if name.startswith("lstrs_gpu")} == {Stencil.__module__}


def test_scipy_takes_a_stencil():
    A, b = Stencil.diffusion((3, 4), make.FIELD), np.arange(12.0)
    matrix = A.tocsr().toarray()
    largest = scipy.sparse.linalg.eigsh(A, 1, v0=b)[0][0]
    assert largest == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    assert np.allclose(matrix @ scipy.sparse.linalg.cg(A, b, rtol=1e-12)[0], b)
    assert solve(A, b.astype(np.float32), 1.0).x.dtype == np.float32
