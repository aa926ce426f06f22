"""Find the values of the inputs that the controller returns."""

from __future__ import annotations

import operator

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.stage import Role, Symbol
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass


@reading_pass(needs=Found.STAGES, finds=Found.MOVES)
def find_moves(flat: FlatModel) -> None:
    flat.moves = [_first_move(flat, series) for series in flat.series[Role.INPUT]]


def _first_move(flat: FlatModel, series: str) -> Symbol:
    own = [s for s in flat.stages[0].variables if s.series == series and s.step == 0 and s.shared]
    if not own:
        raise ModelError(
            f"The input '{series}' has no free value in the first step, so there is no move "
            "to return. Use it in the first step, or take it out of inputs."
        )
    own.sort(key=operator.attrgetter("time"))
    # Under collocation the points inside the element are the ones that drive the plant.
    start, end = flat.timeline.elements[:2]
    return next((s for s in own if s.time is not None and start < s.time < end), own[0])
