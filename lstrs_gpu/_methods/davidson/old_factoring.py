"""``preconditioner="auto"`` for a fit with a metric: a Cholesky factor, once that pays.

Second differences on a line give KᵀK + μM a condition number of n⁴, but a cheap factor.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._backends.matrices.operator import Operator
from ..._backends.matrices.statistics import Entries, MatrixStatistics
from ..._preconditioners.choice import built_in
from ..._preconditioners.inverse import Builder
from ..._preconditioners.pencil import Pencil, TooLarge
from ..._trs.fit.problem import FitProblem
from ..._trs.run import Run

#: The question is put after this many steps, and again whenever they have doubled.
FIRST_REVIEW = 256
# Counted work, in nanoseconds of a nominal CPU: the host's share of a step, a step's sweeps and
# products for each unknown, and forming and ordering an entry of KᵀK + μM.
STEP, STEP_PER_UNKNOWN, _ENTRY = 6e5, 70.0, 100.0
# Each part of the set-up may cost this many times the work so far.
_RISK = 2
# The vectors of a search, beside which the factor must fit.
_VECTORS = 40


def factor_that_pays(run: Run, problem: FitProblem, steps: int) -> Builder | None:
    """Only on one host, where no vector has to travel to the factor."""
    space, metric, n = problem.space, problem.metric, problem.space.size
    assert metric is not None
    if problem.settings.preconditioner != "auto" or not space.on_host or space.ranks.count > 1:
        return None
    affordable = _RISK * steps * (STEP + STEP_PER_UNKNOWN * n)
    room = partial(problem.workspace.bytes_beside, _VECTORS)
    K, M = problem.operator.normal_entries(), metric.given.entries
    count = sum(n * n if entries is None else entries.count for entries in (K, M))
    if _ENTRY * count > affordable or room(32 * count) < 32 * count:
        return None
    if K is None and (n > _RISK * steps or run.spare_products < 3 * n):
        return None
    explicit = Operator(space, metric.given.apply)
    explicit.entries = M or _by_products(metric.given)
    pencil = Pencil(space, K or _by_products(problem.operator), None, room, metric=explicit)
    try:
        builder = built_in("cholesky", pencil)
    except TooLarge:
        return None
    return builder if K is None or builder.setup_cost <= affordable else None


def _by_products(operator: Operator) -> Entries:
    """The whole matrix, a column at a time."""
    space, n = operator.space, operator.space.n
    matrix = np.empty((n, n))
    for j in range(n):
        matrix[j] = operator.lend(space.adopt(np.eye(1, n, j)[0]))
    matrix = (matrix + matrix.T) / 2
    largest = float(matrix.diagonal().max())
    statistics = MatrixStatistics(0.0, largest, largest, 0.0)
    return Entries(n * n, n * n, statistics, lambda: matrix, matrix.diagonal)
