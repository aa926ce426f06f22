"""Compare the steps with the stretches of time over which the model holds its inputs."""

from __future__ import annotations

from pyomo_ctg.errors import listing
from pyomo_ctg.multistage.stage import Role, Symbol
from pyomo_ctg.multistage.structure import clusters
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass
from pyomo_ctg.reading.patterns import is_alias


@reading_pass(needs=Found.STEPS, before=Found.PRUNED)
def check_holds(flat: FlatModel) -> None:
    (_warn_of_unheld_inputs if flat.timeline.has_samples else _warn_of_held_inputs)(flat)


def _warn_of_held_inputs(flat: FlatModel) -> None:
    """Say so if a sample spans several finite elements, each of which is being read as a step."""
    timeline = flat.timeline
    if not timeline.continuous:
        return  # on a discrete grid this is move blocking
    deciding = {min(symbol.step for symbol in run) for run in _held_runs(flat)}
    deciding &= set(range(timeline.horizon))
    if 0 in deciding and len(deciding) < timeline.horizon:
        points = [timeline.grid[step] for step in (*sorted(deciding), timeline.horizon)]
        flat.account.warnings.append(
            f"The input {listing(flat.series[Role.INPUT])} is held across finite elements, but "
            "each element is read as a step, so the tree branches and is cut in mid-sample. Pass "
            f"sample_points={[float(point) for point in points]} to Problem. To keep one step per "
            "element, pass sample_points=time.get_finite_elements()."
        )


def _warn_of_unheld_inputs(flat: FlatModel) -> None:
    """Say so if an input may change within the first sample, which has only one move."""
    timeline = flat.timeline
    element = timeline.element_ending if flat.is_backward else timeline.element_starting
    changing = []
    for run in _held_runs(flat):
        first = min(run, key=lambda symbol: symbol.time or 0.0)
        if first.step == 0 and element(first.time or 0.0) > 0:
            changing.append(first.series)
    if changing:
        flat.account.warnings.append(
            f"The input {listing(changing)} may change within a sample, so the move is only its "
            "first value, and the plan counts on changes that will not be made. Hold it over each "
            "sample by constraints, or pass more sample_points."
        )


def _held_runs(flat: FlatModel) -> list[list[Symbol]]:
    """The inputs in use, grouped where equations such as ``u[1] == u[2]`` make them one value."""
    aliases = [row for row in flat.equalities() if is_alias(row)]
    groups = clusters(aliases, [symbol for symbol in flat.uses() if not symbol.is_data])
    runs = [[symbol for symbol in group if symbol.role is Role.INPUT] for group in groups]
    return [run for run in runs if run]
