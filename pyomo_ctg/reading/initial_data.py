"""Read ``initial=``: which of the user's components stands for each measured state."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.stage import flat_index
from pyomo_ctg.reading.indexing import Indexing
from pyomo_ctg.types import Component

Named = Sequence[tuple[list[Component], list[Component]]]  # the scalars of each key and its value


def holders_named(
    named: Named, indexing: Indexing, states: Collection[str]
) -> Iterator[tuple[str, Component]]:
    """Each state's series with its scalar. They are matched by index, or else in their order."""
    for keys, values in named:
        own = {indexing.series_of(key): _index(indexing, key) for key in keys}
        if unknown := [series for series in own if series not in states]:
            raise ModelError(
                f"initial has the key {listing(unknown)}, which is not a state. Its keys are the "
                "states, and its values the data that holds them."
            )
        if len(values) != len(own):
            raise ModelError(
                f"initial gives {len(values)} values ({listing(v.name for v in values)}) for the "
                f"{len(own)} of {listing(own)}. Give one for each, at the first time."
            )
        for indices in (
            [flat_index(indexing.path(v)) for v in values],
            [_index(indexing, v) for v in values],
        ):
            if len(set(indices)) == len(own) and set(indices) == set(own.values()):
                values = [values[indices.index(index)] for index in own.values()]
                break
        yield from zip(own, values)


def _index(indexing: Indexing, member: Component) -> tuple:
    """With time left out."""
    place = indexing.places.get(indexing.family(member), ())
    return tuple(v for i, v in enumerate(flat_index(indexing.path(member))) if i not in place)
