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
from pyomo_ctg.solvers.compiled.assembly import Assembly, assemble
from pyomo_ctg.solvers.compiled.reduction import MOST_EQUATIONS, Inequalities, Roles, over_columns
from pyomo_ctg.solvers.newton.elimination import Factors, choose_pivots
from pyomo_ctg.solvers.newton.layout import CHECK, EXPANSION, NEWTON_STEP, CondensedNLP, Readings
from pyomo_ctg.solvers.newton.tape import Tape, record
from pyomo_ctg.solvers.nonlinear.units import Units
from pyomo_ctg.solvers.scaling import Scaled, largest, scale
from pyomo_ctg.tolerances import SAME_VALUE

_MOST_DEGREES_OF_FREEDOM = 32  # the tape grows with their square
_MOST_INSTRUCTIONS = 2_000_000  # a longer tape takes a minute to record, and gains little on Ipopt


class Condensed(NamedTuple):
    tape: Tape
    nlp: CondensedNLP
    convex: Assembly  # over the features


@dataclass(frozen=True)
class Split:
    """Which unknowns are smooth variables. The others have a role in the convex part."""

    program: NonlinearProgram
    wide: Program  # with the nonlinear term of each inequality as a further argument
    terms: np.ndarray  # the numbers of those terms
    roles: Roles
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
        roles = Roles.of(wide, Inequalities.of(wide), moves, excluded=program.in_terms()[:count])
        split = cls(program, wide, terms, roles, moves)
        return split if len(split.smooth) - equal.sum() <= _MOST_DEGREES_OF_FREEDOM else None

    @property
    def smooth(self) -> np.ndarray:
        return np.flatnonzero(self.roles.has_none)


def condense(split: Split, units: Units, point: np.ndarray) -> Condensed | None:
    """The pivots are chosen at ``point``, a solution. None if the kernel cannot take so much."""
    smooth = _Smooth(split, units, point)
    if len(smooth.free) > _MOST_DEGREES_OF_FREEDOM:
        return None
    columns, part = _convex_part(split, units)
    multipliers = casadi.SX.sym("multipliers", len(columns))
    features = (smooth.wide[columns.tolist(), 0] - part.centre[columns]) / part.units[columns]
    outputs = smooth.expand(features, multipliers)
    given = casadi.vertcat(smooth.variables, smooth.arguments, multipliers)

    at_point = np.append(smooth.point, np.zeros(len(columns)))
    unit = _cost_unit(casadi.Function("cost", [given], [outputs["cost"]])(at_point).full(), units)
    convex = assemble(over_columns(part.program, split.roles, columns), unit / part.cost_unit)
    convex = dataclasses.replace(convex, cost_unit=unit)
    # The kernel's multipliers are in that unit too.
    outputs["cost"] = casadi.substitute(outputs["cost"], multipliers, unit * multipliers) / unit
    outputs["cost"][-1, -1] += convex.qp.cost[-1, -1]

    newton_step = outputs["directions"][:, -1]
    results = [newton_step, *(casadi.densify(matrix.T) for matrix in outputs.values())]
    function = casadi.Function("step", [given], results, {"cse": True})
    if function.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    phases = [NEWTON_STEP, EXPANSION, EXPANSION, EXPANSION, CHECK]
    tape, (_, *places) = record(function, phases, range(len(split.smooth), len(smooth.point)))
    nlp = CondensedNLP(
        unknowns=len(smooth.free),
        start=point[split.smooth],
        weights=1 / smooth.sizes,
        **{name: own.reshape(outputs[name].shape) for name, own in zip(outputs, places)},
        readings=_readings(convex, split.moves),
    )
    return Condensed(tape, nlp, convex)


def _cost_unit(cost: np.ndarray, units: Units) -> float:
    """The cost's slope or its curvature in the degrees of freedom, whichever is larger."""
    unit = float(np.nan_to_num(np.abs(cost[:-1])).max(initial=0))
    return unit if unit > SAME_VALUE * units.cost else units.cost


def _readings(convex: Assembly, moves: int) -> Readings:
    qp, width = convex.qp, len(convex.qp.cost)
    parts = [
        qp.rows.columns.T,
        qp.hinges.columns.T,
        qp.inner.columns.T,
        qp.networks.columns.T,
        qp.tables.maps.reshape(-1, width),
        convex.outputs[:moves, :width],
    ]
    matrix = sparse.csr_matrix(np.vstack(parts))
    # Unsigned, so that no index is checked for counting from the end.
    pointers, indices = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    firsts = np.cumsum([len(part) for part in parts[:-1]]).tolist()
    return Readings(pointers, indices, matrix.data, *firsts)


def _convex_part(split: Split, units: Units) -> tuple[np.ndarray, Scaled]:
    """The features, as columns of the wide program, and the part of it that reads them.

    Its outputs are the moves, and then what each of the program's own holds of epigraph variables.
    """
    wide, count = split.wide, split.wide.unknowns
    is_smooth = np.ones(len(wide.linear), bool)
    is_smooth[:count] = np.isin(np.arange(count), split.smooth)
    # Powers of two, so that the copies of a table at different leaves stay equal.
    sizes = np.append(2.0 ** np.round(np.log2(units.variables)), np.ones(len(split.terms)))
    on_epigraph = wide.outputs @ sparse.diags(1.0 * ~is_smooth)
    convex = dataclasses.replace(
        wide.part(wide.lower < wide.upper, np.ones(len(wide.linear), bool)),
        hessian=sparse.diags(wide.hessian.diagonal() * ~is_smooth, format="csr"),
        linear=wide.linear * ~is_smooth,
        constant=0.0,
        outputs=sparse.vstack([wide.outputs[: split.moves], on_epigraph], format="csr"),
        offsets=np.append(wide.offsets[: split.moves], wide.offsets),
        spread=np.where(is_smooth & np.isnan(wide.spread), sizes, wide.spread),
    )
    is_read = largest(sparse.vstack([convex.rows, convex.outputs[: split.moves]]), axis=0) > 0
    is_read[:count] |= np.isfinite(wide.floor) | np.isfinite(wide.ceiling)
    return np.flatnonzero(is_read & is_smooth), scale(convex)


class _Smooth:
    """The equations and the cost, with every variable that has a role at zero."""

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
        slopes, self.row_units = _in_units(slopes, sizes)

        # The moves stay as the degrees of freedom if they can, and after them the later inputs.
        reluctance = 2 * (largest(matrices.outputs[: split.moves], axis=0)[own] > 0)
        reluctance += is_known[: len(own)] & np.isfinite(matrices.ceiling - matrices.floor)[own]
        self.pivots = choose_pivots(slopes[:, : len(own)], is_constant, reluctance)
        rows, solved = np.array(self.pivots, dtype=int).reshape(-1, 2).T
        self.free = np.setdiff1d(np.arange(len(own)), solved)
        if len(solved):  # a rate that is zero at rest is as large as the state can make it
            sizes[solved] *= np.where(is_known[solved], 1.0, _reach(slopes[rows], solved))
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
        gradient = casadi.gradient(self.cost + casadi.dot(multipliers, features), w)
        products = self._hessian_times(directions[:, :count], gradient, multipliers, factors)
        slope = casadi.gradient(self.cost, w).T @ directions
        cost = casadi.SX(count + 1, count + 1)
        cost[:count, :] = products.T @ directions
        cost[:count, count] += slope[:, :count].T
        cost[count, count] = 2 * (self.cost + slope[count])
        return {
            "directions": directions,
            "features": expanded,
            "cost": casadi.triu2symm(casadi.triu(cost)),
            "residual": casadi.sum1(casadi.vec(misses)),
        }

    def _hessian_times(
        self, directions: casadi.SX, gradient: casadi.SX, multipliers: casadi.SX, factors: Factors
    ) -> casadi.SX:
        """That of the Lagrangian, whose gradient without the equations is given."""
        w = self.variables
        # These are symbols at first, so that they are not differentiated.
        duals = casadi.SX.sym("duals", self.equations.shape)
        along = casadi.SX.sym("z", *directions.shape)
        whole = gradient + self.jacobian.T @ duals
        products = casadi.jtimes(whole, w, along) if len(self.free) else along
        function = casadi.Function("f", [w, self.arguments, multipliers, duals, along], [products])
        return function(
            w, self.arguments, multipliers, -factors.solve_transposed(gradient), directions
        )


def _in_units(slopes: sparse.csc_matrix, sizes: np.ndarray) -> tuple[sparse.csc_matrix, np.ndarray]:
    """The Jacobian with columns of these sizes and rows of size one, and the rows' own sizes."""
    # Entry by entry, since a product would drop those that are zero only at this point.
    entries = slopes.tocoo()
    entries.data = np.nan_to_num(entries.data, posinf=0.0, neginf=0.0) * sizes[entries.col]
    row_units = np.where((norms := largest(entries, axis=1)) > 0, norms, 1.0)
    entries.data /= row_units[entries.row]
    return entries.tocsc(), row_units


def _reach(slopes: sparse.csc_matrix, solved: np.ndarray) -> np.ndarray:
    """How far the other columns can move each solved one, and at least one unit."""
    drivers = slopes[:, np.setdiff1d(np.arange(slopes.shape[1]), solved)].toarray()
    return np.maximum(np.abs(splu(slopes[:, solved].tocsc()).solve(drivers)).sum(axis=1), 1.0)
