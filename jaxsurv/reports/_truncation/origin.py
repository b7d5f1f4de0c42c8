"""Those who enter at time 0. They are not truncated, so their curve checks any correction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._json import jsonable
from jaxsurv._truncation.calls import lynden_bell
from jaxsurv.reports._curves import Median
from jaxsurv.reports._truncation.plan import Plan

# They need so many events; and to be so many times as many as enter at any other one time, or they
# may only be the first step of rounded entries.
_FEWEST_EVENTS, _PILE = 30, 10


@dataclass(frozen=True)
class FromOrigin:
    """Their number, and the median of their curve."""

    n: int
    median: Median

    @classmethod
    def of(cls, cohort: Cohort, plan: Plan) -> "FromOrigin | None":
        """Find them; None if they are few, or if there is nobody else."""
        columns = cohort.columns
        entry = columns["first_entry" if cohort.has_gaps else "entry"]
        rows = (entry == 0) | (entry == -np.inf)
        if (
            plan.right_truncated
            or rows.all()
            or columns.subjects(rows & columns["event"]) < _FEWEST_EVENTS
        ):
            return None
        n, weights = columns.subjects(rows), columns.weights
        others = np.unique(entry[~rows], return_inverse=True)[1]
        if n < _PILE * np.bincount(others, None if weights is None else weights[~rows]).max():
            return None
        own = Cohort(columns.subset(np.flatnonzero(rows)))
        return cls(
            n, Median.of(lynden_bell.run(own, lynden_bell.Options(boundary="closed")).survival)
        )

    def contradicts(self, ends: tuple[float, float]) -> bool:
        """Whether a range for the median leaves theirs out. One that is not reached is late."""
        median, end = self.median.curve.median, self.median.curve.end
        return not (ends[0] <= median <= ends[1] or (median == np.inf and ends[1] >= (end or 0)))

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        return jsonable(
            dict(n=self.n, median=self.median.curve.median, interval=self.median.interval)
        )
