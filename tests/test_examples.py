"""The examples at a small size, and every Python block of the manual."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lstrs_gpu
from examples import (
    deblurring,
    fourier_imaging,
    ginzburg_landau,
    own_eigensolver,
    spectral_peaks,
    tomography,
    total_variation,
    two_materials,
)
from tests.support.judge import assert_promise, dense

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


def test_deblurring(tmp_path):
    assert deblurring.main(64, tmp_path / "picture.png") < 0.5
    assert (tmp_path / "picture.png").stat().st_size > 1000


def test_tomography(tmp_path):
    plain, smooth = tomography.main(33, tmp_path / "picture.png")
    assert smooth < 0.7 * plain


def test_total_variation(tmp_path):
    smooth, sharp = total_variation.main(32, tmp_path / "picture.png")
    assert sharp < 0.85 * smooth


def test_ginzburg_landau(tmp_path):
    result, hessian = ginzburg_landau.main(20, tmp_path / "picture.png")
    assert result.success
    assert np.linalg.eigvalsh(dense(hessian))[0] > 0
    assert 0.9 < np.abs(result.x).max() <= 1


def test_two_materials(tmp_path):
    result, hessian = two_materials.main(32, tmp_path / "picture.png")
    assert result.success
    assert np.linalg.eigvalsh(dense(hessian))[0] > 0
    assert result.x.min() < -0.9 < 0.9 < result.x.max()


def test_fourier_imaging(tmp_path):
    zeros_filled_in, recovered = fourier_imaging.main(48, tmp_path / "picture.png")
    assert recovered < 0.9 * zeros_filled_in


def test_spectral_peaks(tmp_path):
    result, (plain, robust) = spectral_peaks.main(tmp_path / "picture.png")
    assert (result.success, robust < 0.03 < plain) == (True, True)


def test_pytorch_function():
    pytest.importorskip("torch")
    from examples import pytorch_function

    assert np.allclose(*pytorch_function.main(10), atol=1e-5)


def test_own_eigensolver():
    A, g, result = own_eigensolver.main(12)
    assert_promise(A, g, 10.0, result, rtol=1e-5)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path):
    script = "\n".join(blocks(page))
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    if page.name == "README.md":
        assert done.stdout == "".join(blocks(page, "text"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_every_status_is_explained():
    page = (ROOT / "docs" / "statuses.md").read_text("utf-8")
    assert [status for status in lstrs_gpu.Status if f"`{status.name}`" not in page] == []
