"""Small convex programs with every feature that the compiled step knows."""

import numpy as np
import pyomo.environ as pyo

from pyomo_ctg.programs.extraction import extract
from pyomo_ctg.solvers.compiled.solver import CompiledSolver
from pyomo_ctg.solvers.parametric import ParametricProgram, Use

FEATURES = [
    *("flat", "soft", "hard", "cuts", "hinges", "networks", "quadratic", "equations", "degenerate")
]


def compiled(program, moves=0, *, has_law=False):
    """The compiled step itself, and never a general solver in its place."""
    limits = np.full(moves, -np.inf), np.full(moves, np.inf)
    use = Use.STEP if has_law else Use.ROLLOUT
    solver = CompiledSolver.accept(ParametricProgram(program, use=use, move_limits=limits))
    assert solver is not None
    return solver


def random_program(features, seed):
    rng = np.random.default_rng(seed)
    m, count = pyo.ConcreteModel(), int(rng.integers(1, 5))
    m.z = pyo.Var(range(count), bounds=(-2, 2))
    m.x = pyo.Var(range(2))
    m.rows = pyo.ConstraintList()
    m.x.fix(0.0)
    m.extra, m.slack = pyo.VarList(), pyo.VarList(bounds=(0, None))

    def numbers(*shape):
        # Small whole numbers give ties, repeated rows and vertices with too many faces.
        draw = rng.integers(-1, 2, shape) if "degenerate" in features else rng.normal(size=shape)
        return draw.astype(float).tolist()

    def affine():
        return sum(a * v for a, v in zip(numbers(count + 3), [*m.z.values(), *m.x.values(), 1]))

    def some(feature, most):
        return range(rng.integers(1, most + 1) if feature in features else 0)

    cost = affine() + (0 if "flat" in features else sum(z**2 for z in m.z.values()))
    cost += sum(affine() ** 2 for _ in range(rng.integers(0, 2)))
    for _ in some("soft", 5):
        m.rows.add(affine() <= (slack := m.slack.add()))
        cost += rng.choice([1.0, 1e4]) * slack
    for _ in some("hard", 4):
        m.rows.add(affine() + 0 * m.z[0] <= 1)
    slopes = np.array(numbers(int(rng.integers(1, 150)), 2))
    for _ in some("cuts", 3):
        a, b, level = (m.extra.add() for _ in range(3))
        m.rows.add(a == affine())
        m.rows.add(b == affine())
        for g, h in slopes.tolist():
            m.rows.add(level >= g * a + h * b - (g * g + h * h) / 2)
        cost += rng.random() * level
    for _ in some("hinges", 30):
        m.rows.add(affine() <= (slack := m.slack.add()))
        cost += 3 * rng.random() * slack**2
    for _ in some("networks", 3):
        units = []
        for _ in range(rng.integers(2, 12)):
            inner = affine() + sum(abs(a) * h for a, h in zip(numbers(len(units)), units)) / 3
            units.append(m.extra.add())
            m.rows.add(units[-1] >= inner)
            m.rows.add(units[-1] >= rng.choice([0.0, 0.1]) * inner)
        cost += sum(rng.random() * unit for unit in units[-3:])
    for _ in some("quadratic", 2):
        slack = m.slack.add() if rng.random() < 0.5 else 0
        # Not a whole number: a ball of no radius has no multipliers to compare.
        m.rows.add(m.z[0] ** 2 + affine() ** 2 + affine() <= 3.1 + slack)
        cost += 100 * slack
    for _ in some("equations", 1):
        m.rows.add(3 * m.z[0] == affine())
        m.rows.add(m.rows[len(m.rows)].expr)
    m.cost = pyo.Objective(expr=cost)
    return extract(m, list(m.x.values()), list(m.z.values())).program, np.array(numbers(4, 2))


TABLES = ["smooth", "kinked", "grid", "repeated", "in a plane"]


def large_table(kind, size, seed, count=400):
    """Two leaves that read ``count`` cuts. In all but the smooth kind, many of them tie."""
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(count, size))
    if kind == "grid":
        slopes = rng.integers(-10, 11, slopes.shape) / 5
    if kind == "repeated":
        slopes = slopes[rng.integers(150, size=count)]
        slopes *= 1 + 1e-13 * rng.integers(3, size=(count, 1))
    if kind == "in a plane":
        slopes[:, -1] = slopes[:, 0]
    intercepts = -np.sum(slopes**2, axis=1) / 2
    if kind == "kinked":  # many cuts meet along the same faces, as those of an LP do
        intercepts = -np.sum(np.maximum(np.abs(slopes) - 0.7, 0) ** 2, axis=1)

    m = pyo.ConcreteModel()
    m.z, m.x = pyo.Var(range(2), bounds=(-2, 2)), pyo.Var(range(2), initialize=0.0)
    m.point, m.level, m.rows = pyo.Var(range(2), range(size)), pyo.Var([0, 1]), pyo.ConstraintList()
    m.x.fix()
    terms = [*m.z.values(), *m.x.values(), 1]
    for leaf in range(2):
        point = list(m.point[leaf, :])
        for y, row in zip(point, rng.normal(size=(size, 5)).tolist()):
            m.rows.add(y == sum(a * v for a, v in zip(row, terms)))
        for row, b in zip(slopes.tolist(), intercepts.tolist()):
            m.rows.add(m.level[leaf] >= b + sum(a * y for a, y in zip(row, point)))
    m.cost = pyo.Objective(expr=m.z[0] ** 2 + m.z[1] ** 2 + m.level[0] + m.level[1])
    return extract(m, list(m.x.values()), list(m.z.values())).program
