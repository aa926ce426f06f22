"""Names for types. This is the only file that says Any, where Pyomo gives no class to name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.contrib.mpc import ScalarData

Expression: TypeAlias = Any  # a number, a Var, a Param or a node; they have no common base
Component: TypeAlias = Any  # a Pyomo component, or one member of it
Keys: TypeAlias = Any  # components, slices, ComponentUIDs or names; one of them, or a list
SetMember: TypeAlias = Any  # a member of a Pyomo Set: a number, a name, a timestamp or a tuple
Solver: TypeAlias = Any  # the name of a Pyomo solver, or an object of either solver interface
ProblemOption: TypeAlias = Any  # a keyword of Problem that is passed on; most hold components

Pair: TypeAlias = tuple[np.ndarray, np.ndarray]  # lower and upper values
# Numbers that go by position, or by name if they have labels.
NamedValues: TypeAlias = (
    "ArrayLike | Mapping[SetMember, ArrayLike] | pd.Series | pd.DataFrame | ScalarData"
)
