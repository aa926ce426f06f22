"""From the ways users name components to the scalars that they mean."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.stage import Path
from pyomo_ctg.types import Component, Keys, SetMember

_IMMUTABLE = "Pyomo has already replaced it by its value. Declare it with mutable=True."


def as_keys(keys: Keys) -> list[Keys]:
    """A list of keys, also when a single one is given."""
    if keys is None:
        return []
    single = (str, Members, ComponentBase, IndexedComponent_slice, pyo.ComponentUID, int, float)
    return [keys] if isinstance(keys, single) else list(keys)


class Members(list):
    """The scalars that one key has named. It prints as that key did."""

    def __init__(self, members: Iterable[Component], key: Keys) -> None:
        super().__init__(members)
        self.name = str(key)

    def __str__(self) -> str:
        return self.name


def scalars(
    model: BlockData, keys: Keys, what: str, kinds: tuple[type, ...] = (pyo.Var, pyo.Param)
) -> list[Component]:
    """Every scalar of these kinds that the keys name, in order."""
    found = []
    for key in as_keys(keys):
        members = list(_expand(model, key, what, kinds))
        if not members:
            raise ModelError(f"'{key}' in {what} names nothing in the model. Check the name.")
        found += members
    return found


def by_names(key: Keys, what: str, kinds: tuple[type, ...]) -> list[Keys]:
    """The same key for any clone of its model."""
    if isinstance(key, str | pyo.ComponentUID):
        return [key]
    first = next(iter(key.duplicate()), None) if isinstance(key, IndexedComponent_slice) else key
    model = getattr(first, "model", pyo.ConcreteModel)()
    return [pyo.ComponentUID(member) for member in scalars(model, key, what, kinds)]


def _expand(model: BlockData, key: Keys, what: str, kinds: tuple) -> Iterator[Component]:
    if isinstance(key, str | pyo.ComponentUID):
        for component in pyo.ComponentUID(key).list_components(model):
            yield from _expand(model, component, what, kinds)
    elif isinstance(key, IndexedComponent_slice):
        for component in key.duplicate():
            yield from _expand(model, component, what, kinds)
    elif isinstance(key, Members):
        yield from key
    else:
        yield from _members(model, key, what, kinds)


def _members(model: BlockData, key: Keys, what: str, kinds: tuple) -> Iterator[Component]:
    if isinstance(key, int | float):
        raise ModelError(
            f"{what} holds the number {key}. If it is a member of an immutable Param, {_IMMUTABLE}"
        )
    if getattr(key, "ctype", None) not in kinds:
        first, second = (f"a{'n' * (kind is pyo.Expression)} {kind.__name__}" for kind in kinds[:2])
        raise ModelError(f"'{key}' in {what} is neither {first} nor {second}. Pass one of those.")
    if key.ctype is pyo.Param and not getattr(key.parent_component(), "mutable", True):
        raise ModelError(f"'{key.name}' in {what} is an immutable Param, so {_IMMUTABLE}")
    if key.is_indexed():
        for member in key.values():
            yield from _expand(model, member, what, kinds)
    elif key.model() is not model.model():
        raise ModelError(f"'{key.name}' in {what} belongs to another model. Pass this model's own.")
    else:
        yield key


def lineage(member: Component) -> list[Component]:
    """The blocks above a scalar, outermost first and without the model, then the scalar."""
    chain = []
    while member.parent_block() is not None:
        chain.append(member)
        member = member.parent_block()
    return chain[::-1]


def path_of(member: Component) -> Path:
    return tuple((link.parent_component().local_name, _index_of(link)) for link in lineage(member))


def beside(path: Path, word: str, *indices: SetMember) -> Path:
    """The path of a component that the reader adds for this one, as ``x_limit`` for ``x``."""
    *above, (component, index) = path
    return (*above, (f"{component}_{word}", (*index, *indices)))


def _index_of(member: Component) -> tuple:
    index = member.index()
    if index is None:
        return ()
    return index if isinstance(index, tuple) else (index,)
