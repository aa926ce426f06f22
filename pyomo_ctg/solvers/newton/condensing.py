"""From a NonlinearProgram to what the nonlinear kernel needs at each iterate.

The program is split in two. Its **features** are the variables and nonlinear terms that limits,
cuts and hinges read. In those it is convex and piecewise, and is laid out once for the convex
kernel. The rest is smooth: the equations, the cost and the features as functions of the variables.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_ctg.programs.nonlinear import NonlinearProgram, constant
from pyomo_ctg.programs.program import Program
from pyomo_ctg.solvers.compiled.coupling import inner_variables
from pyomo_ctg.solvers.compiled.reduction import (
    MOST_EQUATIONS,
    Inequalities,
    Reduction,
    epigraph_variables,
    over_features,
)
from pyomo_ctg.solvers.newton.elimination import Factors, choose_pivots
from pyomo_ctg.solvers.newton.tape import Tape, record
from pyomo_ctg.solvers.nonlinear.units import Units
from pyomo_ctg.solvers.scaling import Scaled, largest, scale
from pyomo_ctg.tolerances import SAME_VALUE

ARGUMENTS, NEWTON_STEP, EXPANSION, CHECK = range(4)  # the phases of the tape
_MOST_UNKNOWNS = 32  # the tape grows with their square
_MOST_INSTRUCTIONS = 2_000_000  # a longer tape takes a minute to record, and gains little on Ipopt


class CondensedNLP(NamedTuple):
    """The tape's input is the variables, the arguments and a multiplier for each feature.

    With ``d = [a change in the true unknowns, 1]``, the variables change by ``directions @ d``, the
    features become ``features @ d``, and the Lagrangian ``d @ cost @ d / 2``. These three and
    ``residual`` are places on the tape.
    """

    start: np.ndarray  # of the variables
    weights: np.ndarray  # one over the size of each
    previous: np.ndarray  # room for the last iterate
    directions: np.ndarray
    features: np.ndarray
    cost: np.ndarray
    residual: np.ndarray  # the most by which a direction leaves the linearised equations
    pointers: np.ndarray  # these three are a CSR matrix from [features, 1] to the readings:
    indices: np.ndarray  # the rows, both kinds of hinge, the tables' coordinates, the moves
    entries: np.ndarray
    region: np.ndarray  # rows: lower and upper end
    limits: np.ndarray  # of the moves, likewise
    last: np.ndarray  # room for the last change in the true unknowns


@dataclass(frozen=True)
class Split:
    """Which unknowns are smooth variables. The others are slacks, levels, hinges and inner ones."""

    program: NonlinearProgram
    wide: Program  # with the nonlinear term of each inequality as a further argument
    terms: np.ndarray  # the numbers of those terms
    is_level: np.ndarray
    is_hinge: np.ndarray
    is_inner: np.ndarray
    moves: int

    @classmethod
    def of(cls, program: NonlinearProgram, units: Units, moves: int) -> Split | None:
        """None if the program is too large for the kernel."""
        matrices, count = program.matrices, program.matrices.unknowns
        equal = matrices.lower == matrices.upper
        if equal.sum() > MOST_EQUATIONS:
            return None
        terms = np.flatnonzero(~equal[program.curved])
        wide = matrices.with_arguments(
            program.places()[:, terms], units.rows[program.curved[terms]]
        )
        limits, is_curved = Inequalities.of(wide), program.in_terms()[:count]
        is_level, is_hinge = epigraph_variables(wide, limits, moves, is_curved)
        is_inner = inner_variables(wide, limits.matrix, is_hinge) & ~is_curved
        split = cls(program, wide, terms, is_level, is_hinge, is_inner, moves)
        return split if len(split.smooth) - equal.sum() <= _MOST_UNKNOWNS else None

    @property
    def smooth(self) -> np.ndarray:
        return np.flatnonzero(~(self.is_level | self.is_hinge | self.is_inner))


def condense(
    split: Split, units: Units, point: np.ndarray
) -> tuple[Tape, CondensedNLP, Reduction] | None:
    """The pivots are chosen at ``point``, a solution. None if too many true unknowns are left."""
    smooth = _Smooth(split, units, point)
    if len(smooth.free) > _MOST_UNKNOWNS:
        return None
    columns, convex = _convex_part(split, units)
    multipliers = casadi.SX.sym("multipliers", len(columns))
    features = (smooth.wide[columns.tolist(), 0] - convex.centre[columns]) / convex.units[columns]
    outputs = smooth.expand(features, multipliers)
    given = casadi.vertcat(smooth.variables, smooth.arguments, multipliers)
    # The cost's unit is its slope or its curvature in the move, whichever is larger.
    at_point = np.append(smooth.point, np.zeros(len(columns)))
    cost = casadi.Function("cost", [given], [outputs["cost"]])(at_point).full()
    unit = float(np.nan_to_num(np.abs(cost[:-1])).max(initial=0))
    unit = unit if unit > SAME_VALUE * units.cost else units.cost
    reduction = over_features(
        convex.program,
        split.is_level,
        split.is_hinge,
        np.flatnonzero(split.is_inner),
        columns,
        unit / convex.cost_unit,
    )
    reduction = dataclasses.replace(reduction, cost_unit=unit)
    # The kernel's multipliers are in that unit too.
    outputs["cost"] = casadi.substitute(outputs["cost"], multipliers, unit * multipliers) / unit
    outputs["cost"][-1, -1] += reduction.data.cost[-1, -1]

    results = [outputs["directions"][:, -1], *(casadi.densify(x.T) for x in outputs.values())]
    function = casadi.Function("step", [given], results, {"cse": True})
    if function.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    tape, (_, *places) = record(
        function,
        [NEWTON_STEP, EXPANSION, EXPANSION, EXPANSION, CHECK],
        range(len(split.smooth), len(smooth.point)),
    )
    data, width = reduction.data, len(columns) + 1
    moves = reduction.outputs[: split.moves, :width]
    readings = sparse.csr_matrix(
        np.vstack([data.rows.T, data.hinges.T, data.coupled.T, data.maps.reshape(-1, width), moves])
    )
    condensed = CondensedNLP(
        start=point[split.smooth],
        weights=1 / smooth.sizes,
        previous=np.zeros(len(split.smooth)),
        **{name: own.reshape(outputs[name].shape) for name, own in zip(outputs, places)},
        pointers=readings.indptr.astype(np.uint32),
        indices=readings.indices.astype(np.uint32),
        entries=readings.data,
        region=np.zeros((2, 0)),
        limits=np.zeros((2, 0)),
        last=np.zeros(len(smooth.free)),
    )
    return tape, condensed, reduction


def _convex_part(split: Split, units: Units) -> tuple[np.ndarray, Scaled]:
    """The features, as columns of the wide program, and the part of it that reads them.

    Its outputs are the moves, and then what each of the program's own holds of slacks and levels.
    """
    wide, count = split.wide, split.wide.unknowns
    is_smooth = np.ones(len(wide.linear), bool)
    is_smooth[:count] = np.isin(np.arange(count), split.smooth)
    # Powers of two, so that the copies of a table at different leaves stay equal.
    sizes = np.append(2.0 ** np.round(np.log2(units.variables)), np.ones(len(split.terms)))
    on_levels = wide.outputs @ sparse.diags(1.0 * ~is_smooth)
    convex = dataclasses.replace(
        wide.part(wide.lower < wide.upper, np.ones(len(wide.linear), bool)),
        hessian=sparse.diags(wide.hessian.diagonal() * ~is_smooth, format="csr"),
        linear=wide.linear * ~is_smooth,
        constant=0.0,
        outputs=sparse.vstack([wide.outputs[: split.moves], on_levels], format="csr"),
        offsets=np.append(wide.offsets[: split.moves], wide.offsets),
        spread=np.where(is_smooth & np.isnan(wide.spread), sizes, wide.spread),
    )
    is_read = largest(sparse.vstack([convex.rows, convex.outputs[: split.moves]]), axis=0) > 0
    is_read[:count] |= np.isfinite(wide.floor) | np.isfinite(wide.ceiling)
    return np.flatnonzero(is_read & is_smooth), scale(convex)


class _Smooth:
    """The equations and the cost, with slacks, levels and hinges at zero."""

    def __init__(self, split: Split, units: Units, point: np.ndarray) -> None:
        program, matrices, own = split.program, split.program.matrices, split.smooth
        self.variables = casadi.SX.sym("w", len(own))
        self.arguments = casadi.SX.sym("p", matrices.arguments)
        columns = np.append(own, np.arange(matrices.unknowns, len(point)))
        both, self.point = casadi.vertcat(self.variables, self.arguments), point[columns]
        v = casadi.densify(constant(sparse.eye(len(point), format="csc")[:, columns]) @ both)
        self.wide = casadi.vertcat(v, program.terms(v)[1][split.terms.tolist(), 0])
        self.cost, rows = program.cost_and_rows(v)
        equal = np.flatnonzero(matrices.lower == matrices.upper)
        self.equations = rows[equal.tolist(), 0] - matrices.upper[equal]

        jacobian = casadi.jacobian(self.equations, both)
        self.jacobian = jacobian[:, : len(own)]
        slopes = sparse.csc_matrix(casadi.Function("at", [both], [jacobian])(self.point).sparse())
        is_constant = slopes.copy()
        is_constant.data = np.array([float(entry.is_constant()) for entry in jacobian.nonzeros()])
        is_known = matrices.spread[columns] > 0
        sizes = np.maximum(units.variables[columns], np.abs(self.point) * ~is_known)
        # Entry by entry, since a product would drop those that are zero only at this point.
        slopes = slopes.tocoo()
        slopes.data = np.nan_to_num(slopes.data, posinf=0.0, neginf=0.0) * sizes[slopes.col]
        self.row_units = np.where((norms := largest(slopes, axis=1)) > 0, norms, 1.0)
        slopes.data /= self.row_units[slopes.row]
        slopes = slopes.tocsc()

        # The moves stay as the true unknowns if they can, and after them the later inputs.
        reluctance = 2 * (largest(matrices.outputs[: split.moves], axis=0)[own] > 0)
        reluctance += is_known[: len(own)] & np.isfinite(matrices.ceiling - matrices.floor)[own]
        self.pivots = choose_pivots(slopes[:, : len(own)], is_constant, reluctance)
        rows, solved = np.array(self.pivots, dtype=int).reshape(-1, 2).T
        self.free = np.setdiff1d(np.arange(len(own)), solved)
        if len(solved):  # a rate that is zero at rest is as large as the state can make it
            drivers = slopes[rows][:, np.setdiff1d(np.arange(len(columns)), solved)].toarray()
            reach = np.abs(splu(slopes[rows][:, solved].tocsc()).solve(drivers)).sum(axis=1)
            sizes[solved] *= np.where(is_known[solved], 1.0, np.maximum(reach, 1.0))
        self.sizes = sizes[: len(own)]

    def expand(self, features: casadi.SX, multipliers: casadi.SX) -> dict[str, casadi.SX]:
        """The matrices that :class:`CondensedNLP` describes."""
        w, count = self.variables, len(self.free)
        entries = self.sizes[self.free], (self.free, np.arange(count))
        own = casadi.SX(constant(sparse.csc_matrix(entries, (len(self.sizes), count + 1))))
        offsets = casadi.horzcat(casadi.SX(len(self.row_units), count), self.equations)
        factors = Factors(self.jacobian, self.pivots)
        directions = own - factors.solve(self.jacobian @ own + offsets)
        misses = casadi.fabs(
            constant(sparse.diags(1 / self.row_units)) @ (self.jacobian @ directions + offsets)
        )

        expanded = casadi.jacobian(features, w) @ directions
        expanded[:, -1] += features
        pull = casadi.gradient(self.cost + casadi.dot(multipliers, features), w)
        duals, along = (
            casadi.SX.sym("duals", self.equations.shape),
            casadi.SX.sym("z", w.shape[0], count),
        )
        bends = casadi.jtimes(pull + self.jacobian.T @ duals, w, along) if count else along
        curve = casadi.Function("curve", [w, self.arguments, multipliers, duals, along], [bends])
        bends = curve(
            w, self.arguments, multipliers, -factors.solve_transposed(pull), directions[:, :count]
        )
        slope = casadi.gradient(self.cost, w).T @ directions
        cost = casadi.SX(count + 1, count + 1)
        cost[:count, :] = bends.T @ directions
        cost[:count, count] += slope[:, :count].T
        cost[count, count] = 2 * (self.cost + slope[count])
        return {
            "directions": directions,
            "features": expanded,
            "cost": casadi.triu2symm(casadi.triu(cost)),
            "residual": casadi.sum1(casadi.vec(misses)),
        }
