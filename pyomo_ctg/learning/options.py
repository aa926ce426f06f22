"""The arguments of ``learn``, checked, and what follows from them alone."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from pyomo_ctg.blocks.models import matching
from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import MOST_POINTS, ModelError, ModelWarning, listing, one_of, whole_number
from pyomo_ctg.learning import defaults
from pyomo_ctg.learning.adaptive import Stop
from pyomo_ctg.learning.fit.fitters import FITTERS, fitter_for
from pyomo_ctg.learning.fit.network.shape import Network
from pyomo_ctg.learning.oracles.checkpoint import Checkpoint
from pyomo_ctg.learning.sampling import Grid
from pyomo_ctg.learning.validation.reference import is_small
from pyomo_ctg.multistage.fingerprint import fingerprint
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.naming import split_labels
from pyomo_ctg.solvers.pyomo_route.calls import own_options
from pyomo_ctg.solvers.pyomo_route.factory import open_solver, solver_name
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.types import NamedValues, Solver

_REFINING_PART, _MOST_REFINING = 4, 4000  # of a budget for SDDP, this much refines the move


@dataclass(frozen=True)
class Options:
    """As :func:`learn` describes them. A wrong one raises ModelError."""

    surrogate: str | Network
    seed: int
    method: str
    steps: int
    tolerance: float | None
    budget: int | None
    sampling: Grid | NamedValues | None
    quadratic: NamedValues | Quadratic | None
    start_from: CostToGo | None
    validation: int | None
    solver: Solver
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.surrogate, Network):
            one_of(self.surrogate, "surrogate", [*FITTERS, "auto"])
        if self.surrogate != "auto":
            fitter_for(self.surrogate)  # to say that TensorFlow is missing, before any work
        one_of(self.method, "method", ("auto", "tree", "recursive"))
        whole_number(self.seed, "seed", 0)
        if self.validation is not None:
            whole_number(self.validation, "validation", 0, MOST_POINTS)
        if self.budget is not None:
            whole_number(self.budget, "budget", 1)
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and float(tolerance) >= 0):
            raise ModelError(f"tolerance must be a number, zero or more, not {tolerance!r}.")
        seconds = self.time_limit
        if seconds is not None and not (isinstance(seconds, Real) and float(seconds) > 0):
            raise ModelError(f"time_limit must be a positive number of seconds, not {seconds!r}.")
        if isinstance(self.sampling, str):
            raise ModelError(f"sampling must be None, a Grid or an array, not {self.sampling!r}.")
        if self.solver is not None and not isinstance(self.solver, str):
            open_solver(self.solver)
        if self.start_from is not None and not isinstance(self.start_from, CostToGo):
            raise ModelError("start_from must be a CostToGo. Open a saved one with load(path).")

    def reading(self, staged: StagedModel) -> StagedModel:
        """The reading of the model whose cost-to-go has the arguments that the options have."""
        quadratic, steps = self.quadratic, self.steps
        if self.start_from is not None:
            staged = matching(staged, self.start_from, steps, exactly=True)
        elif self.sampling is not None and not isinstance(self.sampling, Grid):
            staged = staged.taking(_columns(self.sampling), steps)
        elif quadratic is not None and not isinstance(quadratic, str):
            matrix = quadratic.matrix if isinstance(quadratic, Quadratic) else quadratic
            staged = staged.taking(_columns(matrix), steps)
        staged = replace(staged, version1=None)  # or each worker would be sent the user's model
        if integers := staged.convexity(steps).integers:
            raise ModelError(
                f"The tail has the integer variables {listing(integers)}, so its cost is not "
                "convex and has no gradients. Make them continuous after the first step."
            )
        return staged

    def is_recursive(self, staged: StagedModel) -> bool:
        if staged.repeat is not None:
            if self.method == "tree" or self.steps > 1:
                raise ModelError(
                    "A horizon that repeats has no last step, so it is learned by the recursive "
                    "method, after one exact step. Leave out method= and steps=."
                )
            return True
        if self.steps == staged.horizon:
            return False  # only the terminal cost is left
        if self.method != "auto":
            return self.method == "recursive"
        nodes = defaults.LARGEST_TAIL if staged.risk.is_neutral else defaults.LARGEST_WARY_TAIL
        return not (is_small(staged, self.steps, nodes) or staged.convexity(self.steps).offenders)

    @property
    def sddp_budget(self) -> float | None:
        """With a time limit alone, the recursion goes on until that is reached."""
        if self.budget is None:
            return None if self.time_limit in (None, np.inf) else np.inf
        return self.budget - _refining(self.budget)

    def stop(
        self, default_budget: int, *, has_tangents: bool, is_recursive: bool, has_rival: bool
    ) -> Stop:
        """When the sampling ends. For SDDP the user's tolerance is a gap, and is used up."""
        tolerance = defaults.TOLERANCE if has_tangents else defaults.FITTED_TOLERANCE
        if self.tolerance is not None and not is_recursive:
            tolerance = float(self.tolerance)
        budget = default_budget
        if self.budget is not None:
            budget = (
                max(_refining(self.budget), 1) if is_recursive else min(self.budget, MOST_POINTS)
            )
        is_strict = self.tolerance is None and has_tangents
        least = defaults.LEAST_LABELS_BY_DEFAULT if is_strict else defaults.LEAST_LABELS
        is_default = self.budget is None and (self.tolerance is None or is_recursive)
        # Under a budget of the user's, the rival could not add labels of its own.
        rival = max(tolerance, defaults.GOOD_ENOUGH) if has_rival and not self.budget else np.inf
        return Stop(tolerance, int(budget), least, is_default, rival)

    def streams(self) -> list[np.random.Generator]:
        """For sampling, monitoring, validation and choosing, so that each has states of its own."""
        earlier = 0 if self.start_from is None else len(self.start_from.contents.samples)
        return [*map(np.random.default_rng, np.random.SeedSequence([self.seed, earlier]).spawn(4))]

    def checkpoint(self, staged: StagedModel, path: str | os.PathLike | None) -> Checkpoint | None:
        """It finds only the labels of the same model, seed and solver."""
        if path is None:
            return None
        solver = self.solver
        if solver is not None and not isinstance(solver, str):
            solver = solver_name(solver), own_options(solver)
        model = [fingerprint(staged, 0), staged.region, staged.parameter_region, staged.input_names]
        return Checkpoint(path, str([*model, int(self.seed), solver]))

    def warn(self, staged: StagedModel) -> None:
        """Of what may spoil the result, before the work is done."""
        offenders, messages = staged.convexity(self.steps).offenders, []
        if staged.wide_bounds:
            messages.append(
                f"The bounds of {listing(staged.wide_bounds)} are far wider than anything that "
                "moves it, yet they are the region that is sampled. If they only stand for no "
                "limit, pass region=(lower, upper) to Problem."
            )
        if staged.convexity(self.steps).is_priced and self.surrogate in ("auto", "qp"):
            offenders = []  # the QP takes a price exactly
        if offenders and not self.is_recursive(staged):
            messages.append(
                f"The tail is not provably convex, because of {listing(offenders, 4)}. A convex "
                "function is fitted to it, and is not a bound. See the result's validation."
            )
        for message in messages:
            warnings.warn(message, ModelWarning, stacklevel=3)


def _refining(budget: int) -> int:
    return min(budget // _REFINING_PART, _MOST_REFINING)


def _columns(table: NamedValues) -> int:
    """The width of a table, or zero if it is none, which is reported where it is read."""
    shape = np.array(split_labels(table)[1], dtype=object).shape
    return shape[1] if len(shape) == 2 else 0
