"""A convex quadratic for each leaf, whose coefficients follow from the measured state."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_ctg.errors import ModelWarning
from pyomo_ctg.multistage.tree import Leaf
from pyomo_ctg.surrogates.arrays import checked, typed
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.expressions import affine
from pyomo_ctg.surrogates.perceptron import Perceptron
from pyomo_ctg.types import Expression

_NOT_AT_A_LEAF = (
    "This cost-to-go follows the measured state, but is not at a leaf of the tree that it was "
    "learned for. One convex fit for the whole region is used in its place, which is less accurate "
    "than the validation says. Pass the state of a ScenarioTree's leaf, or learn it again."
)


@dataclass(frozen=True, eq=False)
class LocalQuadratics(Surrogate):
    r"""The expansion of a smooth cost ``F``, which need not be convex, about a predicted state.

    From the measured state, ``successors`` predicts the argument :math:`a` at each leaf. With
    :math:`d = x - a`, the cost there is

    .. math:: F(a) + \nabla F(a)^T d + \tfrac12 |S(a) T d|^2 + \tfrac12 |T d|^2 \epsilon

    which is convex in :math:`x` whatever the numbers. ``F`` is ``cost`` plus the quadratic form of
    ``curvature``. The rows of ``axes``, :math:`T`, are the directions in which the prediction errs,
    and ``root`` reads :math:`S` from the last hidden layer of ``cost``.

    Where the measured state is not known, it is ``overall``, one convex fit for the whole region.
    """

    kind = "local"
    keys = frozenset({"value", "local"})
    version = 2

    overall: Cuts
    measured: np.ndarray  # rows: the centre of each entry, and one over its spread
    successors: Perceptron  # leaf after leaf
    arguments: np.ndarray  # as ``measured``
    cost: Perceptron
    curvature: np.ndarray
    axes: np.ndarray
    root: np.ndarray  # its last row is the bias
    least_curvature: float

    @property
    def size(self) -> int:
        return self.arguments.shape[1]

    @property
    def leaves(self) -> int:
        return self.successors.output.shape[1] // self.size

    @property
    def work(self) -> int:
        return sum(part.size for part in (*self.successors, *self.cost, self.root))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.overall(x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.overall.gradient(x)

    def epigraph(self) -> None:
        return None

    def for_any_quadratic(self) -> Cuts:
        return self.overall

    def coefficients(self, measured: np.ndarray, join: Callable[..., np.ndarray]) -> np.ndarray:
        """For a row of numbers or of symbols: ``a``, ``F``, its gradient and ``S T``, by leaf."""
        size, rank, parts = self.size, len(self.axes), []
        predicted = self.successors((measured - self.measured[:1]) * self.measured[1:])
        for leaf in range(self.leaves):
            point = predicted[:, leaf * size : (leaf + 1) * size]
            x = (point - self.arguments[:1]) * self.arguments[1:]
            (inner, outer), slope = self.cost.layers(x), x @ self.curvature
            root = outer.values @ self.root[:-1] + self.root[-1:]
            parts += [point, self.cost.value(x, outer) + slope @ x.T / 2]
            parts.append((self.cost.gradient(inner, outer) + slope) * self.arguments[1:])
            parts += [root[:, k * rank : (k + 1) * rank] @ self.axes for k in range(rank)]
        return join(*parts)

    def embed(self, block: BlockData, name: str, x: Sequence[VarData], form: str) -> Expression:
        warnings.warn(_NOT_AT_A_LEAF, ModelWarning, stacklevel=4)  # the caller of build
        return self.overall.embed(block, name, x, form)

    def embed_at(self, block: BlockData, x: Sequence[VarData], leaf: Leaf) -> Expression | None:
        """The measured state is fixed, so any solver sees plain numbers."""
        if (len(leaf.measured), leaf.among) != (self.measured.shape[1], self.leaves):
            return None
        size, rank = self.size, len(self.axes)
        block.coefficient = pyo.ExternalFunction(self._table)
        block.coefficient.table = self._table

        def row(first: int, vector: Sequence[Expression]) -> Expression:
            return pyo.quicksum(number(first + i) * vector[i] for i in moved)

        def number(place: int) -> Expression:
            return block.coefficient(
                leaf.position * ((2 + rank) * size + 1) + place, *leaf.measured
            )

        moved = np.flatnonzero(self.axes.any(axis=0)).tolist()
        step = [x[i] - number(i) for i in range(size)]
        squares = [row((2 + k) * size + 1, step) ** 2 for k in range(rank)]
        squares += [self.least_curvature * affine(axis, step, 0.0) ** 2 for axis in self.axes]
        return number(size) + row(size + 1, step) + pyo.quicksum(squares) / 2

    @functools.cached_property
    def _table(self) -> _Table:
        return _Table(self)

    def to_dict(self) -> dict[str, object]:
        own = {
            "measured": self.measured,
            "landings": self.successors._asdict(),
            "arguments": self.arguments,
            "cost": self.cost._asdict(),
            "curvature": self.curvature,
            "axes": self.axes,
            "root": self.root,
            "least_curvature": self.least_curvature,
        }
        return {"value": self.overall.to_dict(), "local": own}

    @classmethod
    def from_dict(cls, entry: Mapping[str, object]) -> LocalQuadratics:
        overall = Cuts.from_dict(typed(entry["value"], dict))
        entry, size = typed(entry["local"], dict), overall.size
        measured = checked(entry["measured"], "The scale of the measured state", 2, None)
        cost = Perceptron.from_dict(typed(entry["cost"], dict), size, 1)
        axes = checked(entry["axes"], "The axes", None, size)
        least = float(checked(entry["least_curvature"], "The least curvature"))
        successors = Perceptron.from_dict(typed(entry["landings"], dict), measured.shape[1], None)
        if least < 0 or successors.output.shape[1] % size:
            raise ValueError("the local quadratics do not fit together")
        return cls(
            overall,
            measured,
            successors,
            checked(entry["arguments"], "The scale of the arguments", 2, size),
            cost,
            checked(entry["curvature"], "The curvature", size, size),
            axes,
            checked(entry["root"], "The root", len(cost.output) + 1, len(axes) ** 2),
            least,
        )

    def __repr__(self) -> str:
        return f"a convex quadratic at each of {self.leaves} leaves, set by the measured state"


class _Table:
    """The coefficients by number, for Pyomo to call and for the translation to write out."""

    def __init__(self, owner: LocalQuadratics) -> None:
        self._owner = owner
        self._last: tuple[tuple[float, ...], np.ndarray] = (), np.zeros(0)

    def __deepcopy__(self, memo: dict) -> _Table:
        return self  # it holds no part of a model

    def __call__(self, number: float, *measured: float) -> float:
        last = self._last
        if last[0] != measured:
            values = self._owner.coefficients(np.array([measured]), lambda *parts: np.hstack(parts))
            self._last = last = measured, values[0]
        return float(last[1][int(number)])

    def symbolic(self, measured: casadi.SX) -> casadi.SX:
        """All of them, as a column."""
        return self._owner.coefficients(measured.T, casadi.horzcat).T
