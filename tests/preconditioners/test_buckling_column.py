import numpy as np
import pytest
import scipy.linalg

from examples import buckling_column


def test_the_column_buckles_beyond_eulers_load(tmp_path):
    results = buckling_column.main(2, tmp_path / "picture.png")
    assert [result.status.value for result in results.values()] == ["interior"] * 2 + ["boundary"]
    _, _, stiffness, geometric, mass, wind = buckling_column.assemble(2)
    hessian, buckled = stiffness - 1.5 * buckling_column.EULER * geometric, results[1.5]
    lowest = scipy.linalg.eigvalsh(hessian.toarray(), mass.toarray(), subset_by_index=(0, 0))[0]
    assert -buckled.multiplier < lowest < 0
    residual = (hessian + buckled.multiplier * mass) @ buckled.x - wind
    assert np.linalg.norm(residual) < 1e-5 * np.linalg.norm(wind)
    # Beam theory: a share s of Euler's load makes the sway about 1/(1 − s) times as large.
    assert results[0.8].x.max() / results[0.0].x.max() == pytest.approx(5, rel=0.05)
    assert (tmp_path / "picture.png").stat().st_size > 1000
