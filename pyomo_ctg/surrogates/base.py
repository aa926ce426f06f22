"""What every kind of surrogate can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_ctg.multistage.tree import Leaf
from pyomo_ctg.surrogates.epigraph import Epigraph
from pyomo_ctg.types import Expression


class Surrogate(ABC):
    """A convex function of ``size`` arguments, which is never changed once it is made.

    Attributes
    ----------
    kind
        Its name, as ``cost_to_go.surrogate`` gives it.
    keys
        Those of :meth:`to_dict`, by which a file's entry is recognised. A kind that wraps another
        holds it as "value", and its keys stand at the top of the file.
    version
        The first version of the file format that can hold it.
    """

    kind: ClassVar[str]
    keys: ClassVar[frozenset[str]]
    version: ClassVar[int] = 1

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of arguments."""

    @property
    @abstractmethod
    def work(self) -> int:
        """About how many multiplications one value takes, by which two are told apart for speed."""

    @abstractmethod
    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The value at a point, or at each row of a table of points."""

    @abstractmethod
    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient, or at a kink any subgradient, in the shape of ``x``."""

    @abstractmethod
    def epigraph(self) -> Epigraph | None:
        """The function as a small QP, or None for a kind that has an :meth:`embed` of its own."""

    def embed(self, block: BlockData, name: str, x: Sequence[VarData], form: str) -> Expression:
        """Add components called ``name`` and ``name_...``. The result, minimised, is the value.

        ``form`` is that of ``ConvexCostToGo.build``, which only a kind with two forms needs.
        """
        epigraph = self.epigraph()
        if epigraph is None:
            raise NotImplementedError(f"{type(self).__name__} needs an epigraph or an embed.")
        return epigraph.embed(block, name, f"{name}_{self.kind}", x)

    def embed_at(self, block: BlockData, x: Sequence[VarData], leaf: Leaf) -> Expression | None:
        """A cost for one leaf, in place of both itself and the quadratic that it is added to.

        It is None unless the kind knows better where it stands than :meth:`embed` does.
        """
        return None

    def for_any_quadratic(self) -> Surrogate:
        """Itself, without whatever takes the place of the quadratic that it was learned with."""
        return self

    @abstractmethod
    def to_dict(self) -> dict[str, object]:
        """Arrays, and whatever JSON can hold. The keys are part of the file format."""

    @classmethod
    @abstractmethod
    def from_dict(cls, entry: Mapping[str, object]) -> Surrogate:
        """The inverse of :meth:`to_dict`. It trusts nothing, since the entry comes from a file."""
