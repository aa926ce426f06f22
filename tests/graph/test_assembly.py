"""Trees that are assembled from a graph, against extensive forms and sums worked out by hand."""

import dataclasses
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import full, integrator, read, small_problem
from random_plants import ExtensiveForm
from random_styles import draw_written_plant

import pyomo_ctg as ctg
from pyomo_ctg.graph.assembly import assemble
from pyomo_ctg.graph.building import stage_graph
from pyomo_ctg.graph.outputs import at_root
from pyomo_ctg.graph.unrolling import unroll
from pyomo_ctg.learning.lookahead import Lookahead
from pyomo_ctg.solvers.convex.matrix import MatrixSolver
from pyomo_ctg.solvers.nonlinear.ipopt import IpoptSolver
from pyomo_ctg.solvers.parametric import Use
from pyomo_ctg.solvers.parametric_tree import ParametricTree
from pyomo_ctg.solvers.select import best_solver
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.quadratic import Quadratic


def drawn(seed):
    """A plant, its problem in some style, and the arguments of its first stage."""
    plant, writer = draw_written_plant(seed)
    problem = writer.problem()
    return plant, problem, full(problem)._given.vector(plant.start, writer.values)


@settings(max_examples=int(os.environ.get("PYOMO_CTG_DRAWS", 40)))
@given(seed=st.integers(0, 10**9))
def test_both_forms_equal_the_extensive_form(seed):
    plant, problem, arguments = drawn(seed)
    tree = ParametricTree(problem.staged, 0, use=Use.REFERENCE)
    move, cost = ExtensiveForm(plant).solve()
    for solver in (best_solver(tree), IpoptSolver.of(tree)):
        found = solver.solve(arguments)
        assert found.cost == pytest.approx(cost, rel=1e-6, abs=1e-6 * problem.penalty)
        assert found.outputs[1:] == pytest.approx(move, abs=2e-4)
    assert "in_pyomo" not in vars(tree)


@pytest.mark.slow
@settings(max_examples=int(os.environ.get("PYOMO_CTG_DRAWS", 25)))
@given(seed=st.integers(0, 10**9), stop=st.integers(1, 3))
def test_a_lookahead_reads_the_leaves_of_the_pyomo_tree(seed, stop):
    _, problem, arguments = drawn(seed)
    lookahead = Lookahead(problem.staged, 0, stop)
    tail = Approximation.quadratic_alone(Quadratic(np.eye(lookahead.size)))
    solvers = lookahead.solver_for(tail), lookahead._from_pyomo(tail)
    ours, theirs = (lookahead.plan(solver, arguments[None]) for solver in solvers)
    assert lookahead.program is not None and np.isfinite(ours.costs).all()
    for found, expected in zip(ours.columns(), theirs.columns()):
        assert found == pytest.approx(expected, rel=1e-6, abs=2e-4)


def test_each_branch_is_read_once_however_large_the_tree():
    staged = small_problem(robust_horizon=6).staged
    graph = stage_graph(staged)
    assert [len(node.edges) for node in graph.nodes] == [2] * 6 + [1]
    tree = unroll(graph, 6)
    assert len(tree.parents) == staged.node_count == 127
    assert tree.parents[:7].tolist() == [0, 0, 0, 1, 1, 2, 2]
    assert tree.shares[-64:] == pytest.approx(np.full(64, 1 / 64))


def test_a_step_that_multiplies_by_an_earlier_outcome_has_a_node_for_each():
    m = integrator(2)
    m.motion[1] = m.x[2] == m.x[1] + (1 + m.d[0]) * m.u[1] + m.d[1]
    problem = read(m, [ctg.Uncertainty([m.d], [-0.5, 1.0]), None])
    tree = ParametricTree(problem.staged, 0, use=Use.REFERENCE)
    assert len(tree.tree.graph.nodes) == 4
    # From x, the last step costs x^2 / (1 + gain^2).
    weights, shifts = 1 + 1 / (1 + np.array([0.5, 2.0]) ** 2), np.array([-0.5, 1.0])
    move = -weights @ (0.2 + shifts) / (2 + weights.sum())
    assert best_solver(tree).solve(np.array([0.2])).outputs[1] == pytest.approx(move, abs=1e-7)


def test_an_edge_back_makes_a_discounted_cycle():
    staged, discount = read(integrator()).staged, 0.9
    graph = stage_graph(staged, 1, 2)  # a step that costs x^2 + u^2
    move = [symbol for symbol in staged.stages[1].variables if symbol.shared]
    (node,) = graph.nodes
    again = dataclasses.replace(node.edges[0], successor=0, discount=discount)
    tree = unroll(dataclasses.replace(graph, nodes=[dataclasses.replace(node, edges=[again])]), 30)
    found = MatrixSolver(assemble(tree, [at_root(tree, move)])).solve(np.array([0.5]))
    # The cost is p x^2 and the move is (1 - p) x, where p = 1 + q / (1 + q) and q = discount * p.
    p = np.roots([discount, 1 - 2 * discount, -1]).max()
    assert (found.cost, *found.outputs) == pytest.approx((p * 0.25, (1 - p) * 0.5), abs=1e-7)


def test_a_branch_of_probability_zero_keeps_hard_limits_and_has_no_soft_ones():
    m = integrator(2, limit=2)
    m.reach = pyo.Var(m.k, bounds=(-0.3, 0.3))
    m.within = pyo.Constraint(m.k, rule=lambda m, k: m.reach[k] == m.u[k] * (1 + m.d[k]))
    outcome = ctg.Uncertainty([m.d], [0.0, 9.0], [1.0, 0.0])
    for penalty in (1e4, None):
        problem = read(m, outcome, penalty=penalty, robust_horizon=1, region=(-2, 2))
        tree = ParametricTree(problem.staged, 0, use=Use.REFERENCE)
        if penalty is None:
            with pytest.raises(ctg.InfeasibleError):
                best_solver(tree).solve(np.ones(1))
        else:
            assert best_solver(tree).solve(np.ones(1)).outputs == pytest.approx([0, -0.3], abs=1e-7)
