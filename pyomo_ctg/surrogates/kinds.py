"""The kinds of surrogate that a file may hold."""

from __future__ import annotations

from collections.abc import Mapping

from pyomo_ctg.surrogates.arrays import typed
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.icnn import ICNN
from pyomo_ctg.surrogates.local import LocalQuadratics
from pyomo_ctg.surrogates.qp import QP

KINDS: tuple[type[Surrogate], ...] = (Cuts, ICNN, QP, LocalQuadratics)


def surrogate_from_dict(entry: Mapping[str, object]) -> Surrogate:
    for kind in KINDS:
        if kind.keys == entry.keys():
            return kind.from_dict(entry)
    raise ValueError("a surrogate is of no known kind")


def value_entries(value: Surrogate) -> dict[str, object]:
    """The keys that the value surrogate has in the header of a file."""
    return value.to_dict() if "value" in value.keys else {"value": value.to_dict()}


def value_from_header(header: Mapping[str, object]) -> Surrogate:
    for kind in KINDS:
        if "value" in kind.keys and all(header.get(key) is not None for key in kind.keys):
            return kind.from_dict(header)
    return surrogate_from_dict(typed(header["value"], dict))
