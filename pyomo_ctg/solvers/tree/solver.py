"""The tree's kernel as a solver, with a general one behind it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.base import ParametricSolver, Solutions
from pyomo_ctg.solvers.compiled import jit
from pyomo_ctg.solvers.compiled.binding import Bound, KernelSolver, Machine, ranges_of
from pyomo_ctg.solvers.compiled.layout import LANES, packed
from pyomo_ctg.solvers.compiled.status import OPTIMAL
from pyomo_ctg.solvers.convex.screening import ScreenedSolver
from pyomo_ctg.solvers.parametric import Parametric, Use
from pyomo_ctg.solvers.parametric_tree import ParametricTree
from pyomo_ctg.solvers.tree import kernel
from pyomo_ctg.solvers.tree.layout import COST, VIOLATION, TreePlan, Workspace
from pyomo_ctg.solvers.tree.schedule import Schedule, new_workspace
from pyomo_ctg.solvers.tree.subproblems import CondensedTree
from pyomo_ctg.tolerances import SOLVER_ACCURACY

_LARGEST_STEP = 1000  # variables; a step is condensed as dense matrices
_WELL_FILLED = 0.6  # of the lanes; if the nodes fill fewer, a batch gives each lane a state
_CALL_WORK, _PRODUCTS_PER_WORK, _PRODUCTS_PER_LIMIT = 50, 100, 100


def obstacle(problem: ParametricTree) -> str | None:
    """What keeps this solver from a tree. None if nothing does."""
    staged = problem.problem
    if staged.risk != EXPECTATION:
        return f"it has risk={staged.risk}"
    if staged.convexity(problem.start).integers:
        return "it has integer variables"
    if (tree := problem.tree) is None or problem.convex is None:
        return "it is not a convex QP"
    if len(problem.convex.program.owners):
        return "it has quadratic constraints"
    if max(len(copies.piece.symbols) for copies in tree.copies) > _LARGEST_STEP:
        return f"one step has more than {_LARGEST_STEP:,} variables"
    return None


class _Reader(NamedTuple):
    """All outputs but the violation are ``matrix @ points[entries]`` of a lane."""

    matrix: np.ndarray
    entries: np.ndarray


class TreeSolver(KernelSolver):
    """For the tree of a convex QP or an LP.

    For a controller its outputs are those of a Readout, and otherwise those of the ParametricTree.
    """

    name, uses = "tree", frozenset({Use.REFERENCE, Use.LABEL})
    entry, counter = kernel.step, "work.iterations"

    def __init__(self, problem: ParametricTree, general: Callable[[], ParametricSolver]) -> None:
        assert problem.tree is not None
        staged, is_step = problem.problem, problem.use is Use.STEP
        condensed = CondensedTree(problem.tree, staged.units.cost)
        symbols = problem.tree.graph.nodes[0].shared.symbols
        moves = condensed.decided[[symbols.index(move) for move in problem.moves]]
        projections = [moves]
        if is_step:
            following = staged.stages[1]
            states = following.arguments[: len(staged.state_names)]
            places = [following.incoming.index(state) for state in states]
            projections += [projection[places] for projection in condensed.handed_on]

        self._condensed, self._projections = condensed, projections
        self._violation_at = len(problem.moves) * is_step
        self._violation_unit = staged.tolerance() / SOLVER_ACCURACY
        self._arguments = len(condensed.entry.transition) - 1
        self._moves, self._ranges = len(problem.move_limits[0]), ranges_of(problem, self._arguments)
        self._set_up(general, None)

    def _set_up(self, general: Callable[[], ParametricSolver], unit: float | None) -> None:
        """To minimise the cost, or else the violation in this unit."""
        condensed, self._make_general = self._condensed, general
        self._schedule = functools.partial(Schedule, condensed, self._projections[0].matrix, unit)
        schedule = self._schedule(LANES, 1)
        self._plan, self._reader = schedule.plan, self._reader_for(schedule)
        self._is_filled = schedule.fill >= _WELL_FILLED
        self._cost_unit = unit or condensed.cost_unit
        self._gradient_units = self._cost_unit * condensed.entry.transition.diagonal()[:-1]
        self.work = _work(self._plan, 1.0 if self._is_filled else schedule.fill)
        self._bind()

    def _reader_for(self, schedule: Schedule) -> _Reader:
        whole = sparse.vstack([*map(schedule.reader, self._projections)], "csr")
        entries = np.unique(whole.indices)
        return _Reader(np.insert(whole[:, entries].toarray(), self._violation_at, 0, 0), entries)

    @classmethod
    def accept(cls, problem: Parametric) -> TreeSolver | None:
        if not (isinstance(problem, ParametricTree) and jit.works()) or obstacle(problem):
            return None
        assert problem.convex is not None
        solver = cls(problem, functools.partial(_screened, problem.convex.program))
        return solver if solver.step else None

    @functools.cached_property
    def _general(self) -> ParametricSolver:
        return self._make_general()

    def minimising_output(self) -> TreeSolver:
        least = copy.copy(self)
        for cached in ("_general", "_across_states"):
            vars(least).pop(cached, None)
        general = functools.partial(_minimising_output, self._make_general)
        TreeSolver._set_up(least, general, self._violation_unit)
        return least

    def stopped_after(self, iterations: int) -> Callable[[np.ndarray], np.ndarray]:
        """From the arguments to the move so far, unconfirmed. It shows what a rough move costs."""
        records = self._records_of(self._plan._replace(iterations=iterations))
        step, work = jit.bind_step(kernel.step, tuple(records.values())), records["work"]
        limits = self._ranges.lower_moves, self._ranges.upper_moves

        def move(arguments: np.ndarray) -> np.ndarray:
            cast(Callable, step)(np.array(arguments, dtype=float), np.empty(0))
            found = self._lanes(self._plan, cast(Workspace, work), self._reader, 1)
            return np.clip(found.outputs[0, : self._moves], *limits)

        return move

    def _records(self, *, is_reported: bool = False) -> dict[str, tuple]:
        return self._records_of(self._plan)

    def _records_of(self, plan: TreePlan) -> dict[str, tuple]:
        return {"ranges": packed(self._ranges), "plan": packed(plan), "work": new_workspace(plan)}

    def _bind_report(self, records: tuple) -> Callable[[np.ndarray], object]:
        return lambda _: None  # the step leaves all that is read in its workspace

    def machine(self) -> Machine:
        records, step = self._records_of(self._schedule(1, 1).plan), kernel.step
        return Machine(step, records, {"work"}, {}, self._arguments, self._moves, self.counter)

    def _read(self, own: Bound) -> tuple[float, np.ndarray, np.ndarray]:
        found = self._lanes(self._plan, cast(Workspace, own.records["work"]), self._reader, 1)
        return float(found.costs[0]), found.outputs[0], found.gradients[0]

    def _lanes(self, plan: TreePlan, work: Workspace, reader: _Reader, count: int) -> Solutions:
        """What the first ``count`` lanes hold after a step."""
        points, steps, totals = (
            own.reshape(-1, LANES)[:, :count] for own in (work.points, work.steps, work.totals)
        )
        first = plan.blocks.points[0] + plan.blocks.decisions[0]
        outputs = reader.matrix @ points[reader.entries]
        outputs[self._violation_at] = totals[VIOLATION]
        return Solutions(
            self._cost_unit * totals[COST],
            outputs.T,
            self._gradient_units * steps[first : first + self._arguments].T,
        )

    @functools.cached_property
    def _across_states(self) -> tuple[TreePlan, _Reader]:
        schedule = self._schedule(LANES, LANES)
        return schedule.plan, self._reader_for(schedule)

    def solve_many(self, arguments: np.ndarray) -> Solutions | None:
        if self._is_filled or self._own is None:
            return None
        plan, reader = self._across_states
        records, count = self._records_of(plan), len(arguments)
        if (step := jit.bind_step(kernel.step, tuple(records.values()))) is None:
            return None
        work, shapes = cast(Workspace, records["work"]), ((), (len(reader.matrix),))
        found = [np.full((count, *shape), np.nan) for shape in (*shapes, (self._arguments,))]
        for first in range(0, count, LANES):
            rows = np.array(arguments[first : first + LANES], dtype=float)
            step(np.resize(rows, LANES * self._arguments), np.empty(0))
            own = self._lanes(plan, work, reader, len(rows))
            solved = np.flatnonzero(work.statuses[: len(rows)] == OPTIMAL)
            for column, values in zip(found, (own.costs, own.outputs, own.gradients)):
                column[first + solved] = values[solved]
        return Solutions(*found)


def _screened(program: Program) -> ScreenedSolver:
    """With every row, as the general solver whose answers do not depend on their order."""
    return ScreenedSolver(program, np.ones(len(program.lower), bool))


def _minimising_output(general: Callable[[], ParametricSolver]) -> ParametricSolver:
    return general().minimising_output()


def _work(plan: TreePlan, share: float) -> int:
    """From the multiplications of one iteration, if a solve takes this ``share`` of the lanes."""
    blocks, matrices = plan.blocks, plan.matrices
    free, decisions = blocks.free.astype(float), blocks.decisions.astype(float)
    entries = np.cumsum(np.append(0, matrices.middles - matrices.starts))
    coupled = (
        entries[blocks.transitions + blocks.free - blocks.decisions] - entries[blocks.transitions]
    )
    products = free * (2 * coupled + free * (decisions / 2 + 2) + 8 * decisions)
    total = np.sum(products + _PRODUCTS_PER_LIMIT * blocks.limit_counts)
    return _CALL_WORK + int(share * total / _PRODUCTS_PER_WORK)
