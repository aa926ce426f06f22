"""Where time stands in the index of each component."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.stage import Path, family_of, flat_index
from pyomo_ctg.reading.keys import lineage, path_of
from pyomo_ctg.reading.timeline import Timeline
from pyomo_ctg.types import Component, SetMember

Place = tuple[int, ...]  # the entries of a flat index that make up a time label
Families = dict[str, dict[int, Component]]  # the scalars of each component, by their id


@dataclass(frozen=True)
class Use:
    """The user's scalars in one constraint or cost term."""

    members: list[Component]
    is_equation: bool = False


class Indexing:
    """Tells the time and the series of the user's scalars, once :meth:`locate` has run."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.places: dict[str, Place] = {}
        self.declared: set[str] = set()  # families that are indexed by the time set itself
        self.blocks: dict[str, dict[Hashable, float]] = {}  # when each block of a family begins
        self._paths: dict[int, Path] = {}

    def path(self, member: Component) -> Path:
        if id(member) not in self._paths:
            self._paths[id(member)] = path_of(member)
        return self._paths[id(member)]

    def family(self, member: Component) -> str:
        return family_of(self.path(member))

    def label(self, member: Component, place: Place) -> Hashable:
        index = flat_index(self.path(member))
        return index[place[0]] if len(place) == 1 else tuple(index[i] for i in place)

    def time_of(self, member: Component) -> float | None:
        family = self.family(member)
        if family not in self.places:
            return None
        label = self.label(member, self.places[family])
        if family in self.blocks:
            return self.blocks[family].get(label)
        return self.timeline.time_of(label)

    def series_of(self, member: Component) -> str:
        """The name of a scalar with time left out."""
        return self._spell(self.path(member), str, [])

    def key_of(self, path: Path) -> str:
        """The name with a wildcard for time, as a ComponentUID reads it."""
        return self._spell(path, repr, ["*"])

    def path_at(self, path: Path, time: float) -> Path:
        """The path of the same series at another time."""
        label = self.timeline.labels[time]
        parts = dict(
            zip(self.places[family_of(path)], label if self.timeline.width > 1 else [label])
        )
        count = itertools.count()
        return tuple(
            (name, tuple(parts.get(next(count), v) for v in index)) for name, index in path
        )

    def _spell(self, path: Path, text: Callable[[SetMember], str], time: list[str]) -> str:
        place, seen, parts = self.places.get(family_of(path), ()), 0, []
        for name, index in path:
            kept = []
            for i, value in enumerate(index, seen):
                kept += time if i in place else [text(value)]
            parts.append(f"{name}[{','.join(kept)}]" if kept else name)
            seen += len(index)
        return ".".join(parts)

    def group(self, members: Iterable[Component]) -> Families:
        families: Families = defaultdict(dict)
        for member in members:
            families[self.family(member)][id(member)] = member
        return families

    def locate(
        self,
        states: Sequence[Component],
        inputs: Sequence[Component],
        rest: Sequence[Component],
        uses: Sequence[Use],
    ) -> None:
        """Find the place of time in every component.

        ``uses`` decide for an index such as ``range(N)``, which could as well count tanks as steps.
        """
        families = self.group([*states, *inputs, *rest])
        for family, members in families.items():
            if (place := self._declared_place(next(iter(members.values())))) is not None:
                self.places[family] = place
                self.declared.add(family)
        for family in self.group(states).keys() - self.declared:
            self._locate_state(families[family].values(), uses)
        open_families = {
            family: candidates
            for family, members in families.items()
            if family not in self.places and (candidates := self._candidates(members.values()))
        }
        timed = set(self.group(inputs))
        while found := self._follow_usage(open_families, families, uses, timed):
            self.places.update(found)
            open_families = {f: c for f, c in open_families.items() if f not in found}
        first_uses = self._first_uses(uses) if open_families else {}
        for family, candidates in open_families.items():
            whole = {p: count for p, count in candidates.items() if count >= self.timeline.horizon}
            (place, count), *others = (whole or candidates).items()
            label = self.label(next(iter(families[family].values())), place)
            # Several entries that all act from the same time on are different inputs.
            acts = [first_uses[key] for key in families[family] if key in first_uses]
            is_trajectory = count == 1 or len(acts) < len(families[family]) or len(set(acts)) > 1
            is_unmistakable = not isinstance(label, int | float | tuple)
            if not others and ((family in timed and is_trajectory) or is_unmistakable):
                self.places[family] = place
        # What meets nothing timed, as sales under a demand may, goes by the set that indexes it.
        clocks = {id(self._set_at(families[f], place)) for f, place in self.places.items()}
        for family in (family for family in open_families if family not in self.places):
            for place in (
                open_families[family] if first_uses.keys().isdisjoint(families[family]) else ()
            ):
                if (own := self._set_at(families[family], place)) is not None and id(own) in clocks:
                    self.places[family] = place

    def _set_at(self, members: dict[int, Component], place: Place) -> Component:
        """The Set that gives a family these entries of its index, or None."""
        sets: list[Component] = []
        for link in lineage(next(iter(members.values()))):
            component = link.parent_component()
            for subset in component.index_set().subsets() if component.is_indexed() else ():
                if not isinstance(subset.dimen, int):
                    return None
                sets += [subset] * subset.dimen
        return sets[place[0]] if place else None

    def _declared_place(self, member: Component) -> Place | None:
        starts, start, time = [], 0, self.timeline.set
        for link, (_, index) in zip(lineage(member), self.path(member)):
            offset = start
            for subset in link.parent_component().index_set().subsets() if index else ():
                if subset is time or getattr(subset, "domain", None) is time:
                    starts.append(offset)
                if not isinstance(subset.dimen, int):
                    break
                offset += subset.dimen
            start += len(index)
        if len(starts) > 1:
            raise ModelError(
                f"'{member.parent_component().name}' is indexed by time twice, so it belongs to "
                "no single step. Index it by time once."
            )
        return tuple(range(starts[0], starts[0] + self.timeline.width)) if starts else None

    def _places(self, members: Collection[Component]) -> Iterable[Place]:
        length = min(len(flat_index(self.path(member))) for member in members)
        return itertools.combinations(range(length), self.timeline.width)

    def _locate_state(self, members: Collection[Component], uses: Sequence[Use]) -> None:
        """A state has a value at every time, and may have more beyond either end."""
        timeline, whole = self.timeline, {}
        for place in self._places(members):
            labels = dict.fromkeys(self.label(member, place) for member in members)
            if {timeline.time_of(label) for label in labels}.issuperset(timeline.points):
                whole[place] = [
                    label for label in labels if timeline.time_of(label) not in timeline.points
                ]
        fitting = [
            place for place, outside in whole.items() if all(map(timeline.holds, outside))
        ] or list(whole)
        if len(fitting) != 1:
            return
        (place,), own = fitting, set(map(id, members))
        self.places[self.family(next(iter(members)))] = place
        neighbours: dict[Hashable, set[Hashable]] = defaultdict(set)
        for use in uses if whole[place] else ():
            labels = dict.fromkeys(self.label(m, place) for m in use.members if id(m) in own)
            for label in labels if use.is_equation else ():
                neighbours[label].update(labels)
        first, last = (timeline.labels[timeline.points[end]] for end in (0, -1))
        order = list(dict.fromkeys(self.label(member, place) for member in members))
        past, closing = list[SetMember](), list[SetMember]()
        for label in (label for label in whole[place] if {first, last} & neighbours[label]):
            is_past = first in neighbours[label]
            if is_past and last in neighbours[label]:
                is_past = (
                    timeline.holds(label)
                    if timeline.is_numeric
                    else order.index(label) < order.index(first)
                )
            (past if is_past else closing).append(label)
        timeline.add_past([label for label in past if not timeline.holds(label)])
        # A number below the first is the past, unless it follows the last, as midnight does.
        if closing := [
            label for label in closing if not timeline.holds(label) or len(whole[place]) == 1
        ]:
            is_later = timeline.is_numeric and isinstance(closing[0], Real) and closing[0] > last
            timeline.extend(False, closing[0] if is_later else None, closing[0])

    def _candidates(self, members: Collection[Component]) -> dict[Place, int]:
        """The places whose values could be times, each with its count of distinct values."""
        found = {}
        for place in self._places(members):
            labels = {self.label(member, place) for member in members}
            if all(map(self.timeline.holds, labels)):
                found[place] = len(labels)
        return found

    def _first_uses(self, uses: Sequence[Use]) -> dict[int, float]:
        """The earliest time at which each scalar meets one whose time is known."""
        found: dict[int, float] = {}
        for use in uses:
            times = [t for t in map(self.time_of, use.members) if t is not None]
            latest = max(times, default=np.inf)
            for member in use.members if times else ():
                found[id(member)] = min(found.get(id(member), np.inf), latest)
        return found

    def _follow_usage(
        self,
        open_families: dict[str, dict[Place, int]],
        families: Families,
        uses: Sequence[Use],
        timed: set[str],
    ) -> dict[str, Place]:
        """Places along which a later label is first used at a later time."""
        if not open_families:
            return {}
        first_uses, horizon, found = self._first_uses(uses), self.timeline.horizon, {}
        for family, candidates in open_families.items():
            members = [m for m in families[family].values() if id(m) in first_uses]
            scores = {}
            for place, count in candidates.items():
                used: dict[SetMember, float] = {}
                for member in members:
                    time = self.timeline.time_of(self.label(member, place))
                    used[time] = min(used.get(time, np.inf), first_uses[id(member)])
                rises = np.diff([used[time] for time in sorted(used)]) > 0
                # A short list of data, such as the inputs still in a pipe, is not a trajectory.
                is_data = bool(members) and members[0].is_fixed() and family not in timed
                if rises.size and not (is_data and count < horizon):
                    scores[place] = (rises.mean(), count)
                elif count == 1 == horizon and family in timed:
                    scores[place] = (0.5, count)
            if scores and max(scores.values())[0] >= 0.5:
                found[family] = max(scores, key=scores.__getitem__)
        return found
