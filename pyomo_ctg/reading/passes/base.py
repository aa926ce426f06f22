"""A pass: a function that edits a FlatModel, with what it needs and what it finds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.flat import FlatModel

Edit = Callable[[FlatModel], None]


@dataclass(frozen=True)
class Pass:
    edit: Edit
    needs: Found
    finds: Found
    before: Found  # findings that change or hide what this pass looks at

    @property
    def name(self) -> str:
        return self.edit.__name__

    def __call__(self, flat: FlatModel) -> None:
        if missing := self.needs & ~flat.found:
            raise RuntimeError(f"The pass {self.name} runs too early: it needs {missing}.")
        if passed := (self.before | self.finds) & flat.found:
            raise RuntimeError(f"The pass {self.name} runs too late: it must precede {passed}.")
        self.edit(flat)
        flat.found |= self.finds


def reading_pass(
    *, needs: Found, finds: Found = Found.NOTHING, before: Found = Found.NOTHING
) -> Callable[[Edit], Pass]:
    """Declare a pass. One that only warns, or that no other pass builds on, finds nothing."""
    return lambda edit: Pass(edit, needs, finds, before)
