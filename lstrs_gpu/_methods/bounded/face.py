"""A face of a dense fit, in the basis of a generalised singular value decomposition."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from .tradeoff import Term


def _svd(matrix: np.ndarray, full: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")


class Face:
    """A basis X of the free variables, in which K X and L X both have orthogonal columns."""

    def __init__(
        self, K: np.ndarray, L: np.ndarray | None, free: np.ndarray, noise: tuple[float, float]
    ) -> None:
        """None stands for the identity.

        The ``noise`` of K, and of L, is the size below which the image of a unit vector is zero.
        """
        self.free = free.copy()
        if L is None:
            self._without_metric(K[:, free], noise[0])
        else:
            self._with_metric(K[:, free], L[:, free], *noise)

    def _without_metric(self, K: np.ndarray, noise: float) -> None:
        left, values, right = _svd(K, full=len(K) < K.shape[1])
        self.basis, self.K_images = right.T, np.zeros(K.shape)
        self.K_images[:, : values.size] = left * (values * (values > noise))
        self.L_images = np.zeros((self.free.size, K.shape[1]))
        self.L_images[self.free] = self.basis

    def _with_metric(self, K: np.ndarray, L: np.ndarray, K_noise: float, L_noise: float) -> None:
        left, values, right = _svd(np.vstack([K, L]))
        kept = values > K_noise
        top, bottom = left[: len(K), kept], left[len(K) :, kept]
        rotation = _svd(top, full=len(K) < top.shape[1])[2].T
        # Where K dominates, only L's own singular values tell the directions apart (Van Loan).
        large = np.linalg.norm(top @ rotation, axis=0) > math.sqrt(0.5)
        block = bottom @ rotation[:, large]
        rotation[:, large] = rotation[:, large] @ _svd(block, full=len(L) < block.shape[1])[2].T
        self.basis = (right[kept].T / values[kept]) @ rotation
        lengths = np.linalg.norm(self.basis, axis=0)
        self.K_images, self.L_images = (
            images * (np.linalg.norm(images, axis=0) > noise * lengths)
            for images, noise in ((top @ rotation, K_noise), (bottom @ rotation, L_noise))
        )

    def terms(self, error: np.ndarray, image: np.ndarray) -> tuple[Term, Term]:
        """From Ky − b and Ly."""
        K, L = self.K_images, self.L_images
        return Term((K * K).sum(axis=0), error @ K), Term((L * L).sum(axis=0), image @ L)
