"""Newton's model within bounds: its steps, and the curvature on a face of the box."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from .._driver.model import NegativeCurvature
from .._operators import adapters, distributed, sparse
from .._trs.box.box import Box
from .box_model import BoxModel
from .hessians import Hessians
from .loop import Proposal, TrustRegion
from .newton import Newton, Options
from .subproblems import Certified, Subproblems

# The most probes for a feasible way down, and the most products that seek one variable to give it.
_MOST_PROBES, _MOST_TRIED_ALONE = 32, 500


class BoundedNewton(Newton):
    def __init__(
        self,
        hessians: Hessians,
        subproblems: Subproblems,
        region: TrustRegion,
        options: Options,
        box: Box,
    ) -> None:
        self.box = box
        #: The model that belongs to a direction of negative curvature.
        self._saddle: BoxModel | None = None
        #: The last x at which the variables on a bound have turned out to offer no way down.
        self._settled: Array | None = None
        super().__init__(hessians, subproblems, region, options)

    def _model_of(self, hessian: Any, rtol: float) -> BoxModel:
        return BoxModel(self.box, self.subproblems, hessian, self.point, rtol)

    def _step(self, model: BoxModel, radius: float, truncated: bool) -> Proposal:
        return model.step(radius, truncated)

    def _along(self, found: NegativeCurvature) -> Proposal | None:
        assert self._saddle is not None
        x, proposal = self.point.x, self._saddle.way_down(found.direction, self.region.radius)
        if proposal.predicted <= self.rounding and self._settled is not x:
            self._settled, self._model = x, None
            return None
        return proposal

    def _curvature(self) -> Certified | NegativeCurvature:
        """Certified on the variables strictly inside, unless there is a feasible way down.

        A variable that rests on a bound with no gradient is probed with them. If the lowest
        eigenvector leaves the box either way, each of those variables is tried alone, and then each
        half of them is probed again.
        """
        box, space, point = self.box, self.space, self.point
        inside, movable = box.inside(point.x), box.mask(box.lower < box.upper)
        is_flat = box.mask(
            space.xp.abs(point.gradient)
            <= max(self.stationarity.expected_gtol, point.gradient_norm)
        )
        resting = (movable - inside) * is_flat * float(self._settled is not point.x)
        if not box.count(inside + resting):
            return Certified(0.0, False, False)
        probed = point._replace(free=inside + resting)
        hessian, gap = self.hessians.for_certificate(probed, self.options.curvature)
        waiting, model = [resting], None
        for probes in range(_MOST_PROBES, -1, -1):
            resting = waiting.pop() if waiting and probes else space.zeros()
            if not box.count(inside + resting):
                verdict: Certified | NegativeCurvature = Certified(0.0, False, False)
            else:
                verdict = self.subproblems.certify(
                    hessian, self.options.curvature, self.hessians.is_costly, inside + resting
                )
            if isinstance(verdict, Certified):
                if waiting and probes:
                    continue
                return verdict._replace(tolerance=verdict.tolerance + gap)
            direction = (inside + resting) * space.adopt(verdict.direction)
            model = model or BoxModel(box, self.subproblems, hessian, probed)
            self._saddle = model
            if not (count := box.count(resting)):
                break
            if model.way_down(direction, self.region.radius).predicted > self.rounding:
                break
            if probes == _MOST_PROBES and (lone := self._lone_way_down(model, hessian, resting)):
                return lone
            inward = resting * box.mask(box.room(point.x, direction) > 0)
            waiting += [part for part in (inward, resting - inward) if 0 < box.count(part) < count]
        assert isinstance(verdict, NegativeCurvature)
        return verdict._replace(direction=direction)

    def _lone_way_down(
        self, model: BoxModel, hessian: Any, resting: Array
    ) -> NegativeCurvature | None:
        """A resting variable whose own curvature is negative, and which so leads down alone."""
        space, is_resting = self.space, libraries.to_host(resting) > 0
        first = int(distributed.slice_starts(space)[space.ranks.rank])
        places = np.concatenate(space.ranks.gather(first + np.flatnonzero(is_resting)))
        if space.ranks.count == 1 and adapters.is_matrix(hessian):
            matrix = hessian if sparse.is_sparse(hessian) else libraries.to_host(hessian)
            diagonal = np.ravel(libraries.to_host(matrix.diagonal()))[places]
            places = places[np.argsort(diagonal)[: np.count_nonzero(diagonal < 0)]]
        for place in places[:_MOST_TRIED_ALONE].tolist():
            unit = space.zeros()
            if 0 <= place - first < space.n:
                unit[place - first] = 1
            curvature = space.dot(unit, model.quadratic.product(unit))
            if -curvature > self.options.curvature.at(abs(curvature)) and (
                model.way_down(unit, self.region.radius).predicted > self.rounding
            ):
                return NegativeCurvature(unit, curvature)
        return None
