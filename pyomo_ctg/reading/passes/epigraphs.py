"""Replace absolute values by epigraph variables, so that an LP stays an LP."""

from __future__ import annotations

from pyomo_ctg.multistage.absolute import data_ranges, without_abs
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.passes.base import reading_pass


@reading_pass(needs=Found.STAGES | Found.RANGES, finds=Found.EPIGRAPHS)
def rewrite_abs(flat: FlatModel) -> None:
    """Each stage keeps its form as written, of which the fingerprint is taken."""
    data = data_ranges(flat.stages, flat.ranges.parameter_region)
    for step, stage in enumerate(flat.stages[:-1]):
        flat.stages[step], meanings = without_abs(stage, step, flat.table, data)
        flat.account.meanings |= meanings
