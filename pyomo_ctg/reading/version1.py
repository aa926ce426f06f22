"""The reading for which files of format version 1 were learned.

It has the same optimum as today's, but carries more across each cut, so its cost-to-go takes other
arguments. It is made only for a cost-to-go or a sample that does not fit today's reading.
"""

from __future__ import annotations

import dataclasses
import functools

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Row
from pyomo_ctg.reading.flat import FlatModel
from pyomo_ctg.reading.original import Original
from pyomo_ctg.reading.passes import scalar_data, sums, totals
from pyomo_ctg.reading.passes.base import Edit, Pass
from pyomo_ctg.reading.reader import PASSES, assemble, flatten, run_passes
from pyomo_ctg.reading.source import SourceModel


class Version1Reading:
    """Gives that reading when it is called, or None if there is none. It can be pickled."""

    def __init__(self, original: Original) -> None:
        self._original = original

    def __call__(self) -> StagedModel | None:
        return self._staged

    @functools.cached_property
    def _staged(self) -> StagedModel | None:
        try:
            request = self._original.request
        except (ModelError, ImportError):
            return None  # the Problem was pickled, and its model cannot be had here
        # Version 1 timed blocks and totals wrongly. That did no harm where nothing branches.
        source = SourceModel(request) if request.branches else _WithoutBlocks(request)
        edits = _EDITS if request.branches else _EDITS | {totals.find_totals: _find_no_totals}
        passes = [dataclasses.replace(own, edit=edits.get(own, own.edit)) for own in PASSES]
        try:
            return assemble(run_passes(flatten(source), passes))
        except ModelError:
            return None  # so no file can have been learned for it


class _WithoutBlocks(SourceModel):
    def locate_blocks(self, *_: object) -> None:
        pass


def _skip(_: FlatModel) -> None:
    pass


def _find_no_totals(flat: FlatModel) -> None:
    flat.totals = set()


def _carry_no_totals_of_states(flat: FlatModel) -> None:
    def is_sum(flat: FlatModel, row: Row, parts: sums.ByStep) -> bool:
        is_balance = row.is_equality and sums.moves_state(row, max(parts))
        return not is_balance and sums.is_running_sum(flat, row, parts)

    sums.carry_where(flat, is_sum)


# What version 1 did in place of these passes.
_EDITS: dict[Pass, Edit] = {
    totals.drop_reported: _skip,
    sums.carry_sums: _carry_no_totals_of_states,
    scalar_data.spread_constants: _skip,
}
