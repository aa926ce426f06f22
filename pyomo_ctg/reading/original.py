"""A clone of the user's model, which is kept to verify a reading and to read it again."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import pickle
import sys
from collections.abc import Iterator
from typing import NamedTuple

import cloudpickle
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.expressions import extent
from pyomo_ctg.reading.forecast import Forecast
from pyomo_ctg.reading.keys import Members, as_keys, scalars
from pyomo_ctg.reading.source import BIASED, HOLDERS, LIMITS, OUTPUTS, Request, sole_objective
from pyomo_ctg.reading.uncertainty import Uncertainty
from pyomo_ctg.solvers.pyomo_route.factory import silence
from pyomo_ctg.types import Component, Keys

_SPARE_FRAMES = 150  # of Python's stack, for the callers of a walk through an expression
_MOST_NODES = 10_000_000  # in one expression, with each shared part counted at every use
_FRAMES_TO_COPY = 12  # that one level of an expression takes in a deep copy
_KINDS = {  # what each argument may name, if not just Vars and Params
    "initial": HOLDERS,
    "outputs": OUTPUTS,
    "biases": BIASED,
    "penalty": LIMITS,
}


class _Contents(NamedTuple):
    request: Request
    members: list[tuple[Component, int]]  # the clone's scalars, with the numbers of their symbols


class Original:
    """A request on the clone.

    Once pickled it stays packed until it is used, so a controller runs without the packages that
    built its model.
    """

    def __init__(self, request: Request, members: list[tuple[Component, int]]) -> None:
        self._packed = b""
        self._contents = _Contents(request, members)

    @functools.cached_property
    def _contents(self) -> _Contents:
        if not self._packed:
            raise ModelError(
                "This Problem was pickled without its model, which holds something that cannot be. "
                "Make it again from the model."
            )
        return pickle.loads(self._packed)

    @property
    def request(self) -> Request:
        return self._contents.request

    @property
    def members(self) -> list[tuple[Component, int]]:
        return self._contents.members

    def __getstate__(self) -> dict[str, bytes]:
        # The rules of a model are often lambdas, which only cloudpickle can write.
        with contextlib.suppress(Exception):  # a model may hold anything
            self._packed = self._packed or cloudpickle.dumps(self._contents)
        return {"_packed": self._packed}


def on_a_clone(request: Request) -> Request:
    """The same request for a clone of its model, with each key in the clone's components."""
    model, clones = request.model, dict[int, Component]()
    with _room_to_copy(_deepest(model)), silence():
        model.model().clone(clones)

    def translated(keys: Keys, what: str) -> Keys:
        found = []
        for key in [keys] if isinstance(keys, Forecast) else as_keys(keys):
            if isinstance(key, Forecast):
                found.append(copy.copy(key))
                found[-1].component = _in_clone(model, clones, key.component, what)
            else:
                found.append(_in_clone(model, clones, key, what))
        return None if keys is None else found

    outcomes = {outcome: copy.copy(outcome) for outcome in request.outcomes()}
    for outcome in filter(None, outcomes.values()):
        outcome.members = translated(outcome.members, "uncertainty")
    uncertainty = [outcomes[outcome] for outcome in request.outcomes()]
    named = ("states", "inputs", "parameters", "here_and_now", "wait_and_see", "outputs")
    time, samples = (
        list(given) if isinstance(given, Iterator | list) else given
        for given in (request.time, request.sample_points)
    )
    return dataclasses.replace(
        request,
        model=clones[id(model)],
        time=clones.get(id(time), time),
        sample_points=samples,
        uncertainty=uncertainty[0] if isinstance(request.uncertainty, Uncertainty) else uncertainty,
        initial=[tuple(translated(keys, "initial") for keys in pair) for pair in request.initial],
        biases=[(translated([key], "biases"), size) for key, size in request.biases],
        prices=[(translated([key], "penalty"), price) for key, price in request.prices],
        **{name: translated(getattr(request, name), name) for name in named},
    )


def _in_clone(model: BlockData, clones: dict[int, Component], key: Keys, what: str) -> Keys:
    if isinstance(key, str | pyo.ComponentUID):
        return key
    members = scalars(model, key, what, _KINDS.get(what, HOLDERS[:2]))
    if id(key) in clones and hasattr(key, "ctype"):
        return clones[id(key)]
    return Members((clones[id(member)] for member in members), key)


def _deepest(model: BlockData) -> int:
    """The depth of the deepest expression. One that Pyomo could not walk through is refused."""
    most, deepest = (sys.getrecursionlimit() - _SPARE_FRAMES) // 2, 0
    for owner in (
        sole_objective(model),
        *model.component_data_objects(pyo.Constraint, active=True),
    ):
        depth, nodes = extent(owner.expr)
        if depth > most or nodes > _MOST_NODES:
            size = f"is nested {depth} deep" if depth > most else "repeats its parts too often"
            raise ModelError(
                f"'{owner.name}' {size} to be read, as it does if many sub-steps are written into "
                "one expression. Give the result of each sub-step a Var and a constraint."
            )
        deepest = max(deepest, depth)
    return deepest


@contextlib.contextmanager
def _room_to_copy(depth: int) -> Iterator[None]:
    """Pyomo's clone meets a RecursionError by trying again at every level, and never ends."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + _FRAMES_TO_COPY * depth)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
