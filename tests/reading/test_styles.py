"""However a model is written, the move is that of a direct solve of the user's own model."""

import gc

import numpy as np
import pyomo.environ as pyo
import pytest
from independent import picture, solved_directly
from plants import full, learn, short

import pyomo_ctg as ctg

N, START = 6, 1.5


def base(time=range(N + 1), inputs=None):
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=time)
    m.x = pyo.Var(m.t, bounds=(-4, 4))
    m.u = pyo.Var(list(time)[:-1] if inputs is None else inputs, bounds=(-1, 1))
    m.x[m.t.first()].fix(START)
    return m


def moving(m):
    m.motion = pyo.Constraint(range(N), rule=lambda m, t: m.x[t + 1] == 1.1 * m.x[t] + m.u[t])
    return m


def tracking(m):
    return sum(x**2 for x in m.x.values()) + 3 * sum(u**2 for u in m.u.values())


def plain():
    m = moving(base())
    m.cost = pyo.Objective(expr=tracking(m))
    return m


def start_by_parameter():
    m = plain()
    m.x[0].unfix()
    m.x0 = pyo.Param(initialize=START, mutable=True)
    m.start = pyo.Constraint(expr=m.x[0] == m.x0)
    return m


def float_times():
    m = base([0.1 * k for k in range(N + 1)])
    m.motion = pyo.Constraint(
        list(m.u), rule=lambda m, t: m.x[m.t.next(t)] == 1.1 * m.x[t] + m.u[t]
    )
    m.cost = pyo.Objective(expr=tracking(m))
    return m


def backward_inputs():
    m = base(inputs=range(1, N + 1))
    m.motion = pyo.Constraint(list(m.u), rule=lambda m, t: m.x[t] == 1.1 * m.x[t - 1] + m.u[t])
    m.cost = pyo.Objective(expr=tracking(m))
    return m


def input_at_every_time():
    m = moving(base(inputs=range(N + 1)))
    m.cost = pyo.Objective(expr=tracking(m))
    return m


def constraint_list():
    m = base()
    m.rows = pyo.ConstraintList()
    for t in reversed(range(N)):
        m.rows.add(1.1 * m.x[t] + m.u[t] - m.x[t + 1] == 0)
        m.rows.add(pyo.inequality(-0.6, m.u[t], 0.6))
    m.cost = pyo.Objective(expr=tracking(m))
    return m


def cost_by_expressions():
    m = moving(base())
    m.stage = pyo.Expression(range(N), rule=lambda m, t: (m.x[t] - 0.2) ** 2 + m.u[t] ** 2)
    m.total = pyo.Expression(expr=0.5 * (sum(m.stage.values()) + 4 * m.x[N] ** 2) + 7)
    m.cost = pyo.Objective(expr=m.total / 3)
    return m


def cost_by_variables():
    m = moving(base())
    m.c, m.total = pyo.Var(range(N), within=pyo.NonNegativeReals), pyo.Var()
    m.define = pyo.Constraint(
        range(N), rule=lambda m, t: m.c[t] == m.x[t + 1] ** 2 + 3 * m.u[t] ** 2
    )
    m.add_up = pyo.Constraint(expr=m.total == sum(m.c.values()))
    m.cost = pyo.Objective(expr=m.total)
    return m


def cost_accumulated_over_time():
    m = moving(base())
    m.spent = pyo.Var(m.t)
    m.spent[0].fix(0)
    m.add = pyo.Constraint(
        range(N), rule=lambda m, t: m.spent[t + 1] == m.spent[t] + m.x[t + 1] ** 2 + 3 * m.u[t] ** 2
    )
    m.cost = pyo.Objective(expr=m.spent[N])
    return m


def maximised():
    m = moving(base())
    m.profit = pyo.Objective(expr=10 - tracking(m), sense=pyo.maximize)
    return m


def deactivated_parts():
    m = plain()
    m.old_cost = pyo.Objective(expr=m.x[N])
    m.old_limit = pyo.Constraint(range(N), rule=lambda m, t: m.u[t] >= -0.2)
    m.old_block = pyo.Block()
    m.old_block.wrong = pyo.Constraint(expr=m.x[1] ** 3 == 8)
    for part in (m.old_cost, m.old_block, m.old_limit[0], m.old_limit[1]):
        part.deactivate()
    return m


def move_penalty():
    m = plain()
    m.cost.expr += 2 * (m.u[0] - 0.3) ** 2 + sum(
        2 * (m.u[t] - m.u[t - 1]) ** 2 for t in range(1, N)
    )
    return m


def move_penalty_multiplied_out():
    m = plain()
    m.cost.expr += sum(
        9 * (m.u[t] ** 2 - 2 * m.u[t] * m.u[t - 1] + m.u[t - 1] ** 2) for t in range(1, N)
    )
    return m


def rate_limit():
    m = plain()
    m.rate = pyo.Constraint(range(1, N), rule=lambda m, t: (-0.1, m.u[t] - m.u[t - 1], 0.1))
    return m


def dead_time():
    m = base()
    m.motion = pyo.Constraint(
        range(N), rule=lambda m, t: m.x[t + 1] == 0.9 * m.x[t] + (m.u[t - 2] if t >= 2 else 0.1)
    )
    m.cost = pyo.Objective(expr=tracking(m))
    return m


def move_blocking():
    m = plain()
    m.hold = pyo.Constraint([1, 3, 4, 5], rule=lambda m, t: m.u[t] == m.u[t - 1])
    return m


def short_control_horizon():
    m = base(inputs=range(3))
    m.motion = pyo.Constraint(
        range(N), rule=lambda m, t: m.x[t + 1] == 1.1 * m.x[t] + m.u[min(t, 2)]
    )
    m.cost = pyo.Objective(expr=tracking(m))
    return m


def terminal_equality():
    m = plain()
    m.end = pyo.Constraint(expr=m.x[N] == -1)
    return m


def terminal_fix():
    m = plain()
    m.x[N].fix(-1)
    return m


def own_slacks():
    m = plain()
    m.slack = pyo.Var(m.t, within=pyo.NonNegativeReals)
    m.soft = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 0.3 + m.slack[t])
    m.cost.expr += sum(0.7 * s + s**2 for s in m.slack.values())
    return m


def one_slack_for_the_horizon():
    m = plain()
    m.slack = pyo.Var(within=pyo.NonNegativeReals)
    m.soft = pyo.Constraint(range(1, N + 1), rule=lambda m, t: m.x[t] >= 0.8 - m.slack)
    m.cost.expr += 3 * m.slack
    return m


def linear_budget():
    m = plain()
    m.budget = pyo.Constraint(expr=sum(m.u.values()) >= -1.1)
    return m


def quadratic_budget():
    m = plain()
    m.budget = pyo.Constraint(expr=sum(u**2 for u in m.u.values()) <= 0.6)
    return m


def algebraic_output():
    m = moving(base())
    m.y = pyo.Var(m.t, bounds=(0.9, None))
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t] - 1)
    m.cost = pyo.Objective(
        expr=sum(y**2 for y in m.y.values()) + 9 * sum(u**2 for u in m.u.values())
    )
    return m


def economic():
    m = moving(base())
    m.cost = pyo.Objective(
        expr=sum((1 + np.cos(2.0 * t)) * m.u[t] - 0.1 * m.x[t + 1] for t in range(N))
    )
    m.floor = pyo.Constraint(range(1, N + 1), rule=lambda m, t: m.x[t] >= 1)
    return m


def absolute_values():
    m = moving(base())
    m.size = pyo.Var(m.t)
    m.above = pyo.Constraint(m.t, [-1, 1], rule=lambda m, t, sign: m.size[t] >= sign * (m.x[t] - 1))
    m.cost = pyo.Objective(expr=sum(m.size.values()) + 0.1 * sum(m.u.values()))
    return m


def setpoint_on_a_limit():
    m = plain()
    for t in m.t:
        m.x[t].setlb(0)
    return m


def cross_term():
    m = plain()
    m.cost.expr += sum(1.5 * m.x[t] * m.u[t] for t in range(N))
    return m


STYLES = [
    *(
        plain,
        start_by_parameter,
        float_times,
        backward_inputs,
        input_at_every_time,
        constraint_list,
    ),
    *(
        cost_by_expressions,
        cost_by_variables,
        cost_accumulated_over_time,
        maximised,
        deactivated_parts,
    ),
    *(
        move_penalty,
        move_penalty_multiplied_out,
        rate_limit,
        dead_time,
        move_blocking,
        short_control_horizon,
    ),
    *(terminal_equality, terminal_fix, own_slacks, one_slack_for_the_horizon, linear_budget),
    *(
        quadratic_budget,
        algebraic_output,
        economic,
        absolute_values,
        setpoint_on_a_limit,
        cross_term,
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e4, None])
@pytest.mark.parametrize("style", STYLES)
def test_tree_and_one_step_give_the_move_of_a_direct_solve(style, penalty):
    m = style()
    before, direct = picture(m), solved_directly(m)
    move = next(iter(direct.u.values())).value
    cost = next(direct.component_data_objects(pyo.Objective, active=True))()
    problem = ctg.Problem(m, m.t, [m.x], [m.u], penalty=penalty, region=([1], [2]))

    assert problem.problem_class != "NLP"
    assert problem.initial_state == pytest.approx([START])
    step = full(problem).solve([START])
    assert step.u == pytest.approx([move], abs=1e-5)
    assert step.cost == pytest.approx(cost, rel=1e-6)
    budget = 1500 if style is quadratic_budget else 300  # its cost is steep where the budget ends
    step = short(problem, learn(problem, budget=budget)).solve([START])
    assert step.u == pytest.approx([move], abs=1e-2)
    assert step.cost == pytest.approx(cost, rel=1e-3)
    assert picture(m) == before


@pytest.mark.parametrize(
    ("style", "lifted"),
    [
        (plain, ()),
        (rate_limit, ("u[0]",)),
        (dead_time, ("u[0]",)),
        (quadratic_budget, ("left of budget",)),
    ],
)
def test_what_crosses_the_cut_is_lifted(style, lifted):
    m = style()
    problem = ctg.Problem(m, m.t, [m.x], [m.u])
    assert problem.lifted_names == lifted
    assert all(name in repr(problem) for name in lifted)


def test_temperature_beside_trace_concentration():
    def reactor(hot, trace, cheap):
        m = pyo.ConcreteModel()
        m.t = pyo.RangeSet(0, N)
        m.T = pyo.Var(m.t, bounds=(hot - 5, hot + 3))
        m.c = pyo.Var(m.t, bounds=(0, 1.6 * trace))
        m.inert = pyo.Var(m.t)
        m.q = pyo.Var(range(N), bounds=(-2, 2))
        m.rows = pyo.ConstraintList()
        for t in range(N):
            m.rows.add(m.T[t + 1] - hot == 0.9 * (m.T[t] - hot) + m.q[t])
            m.rows.add(m.c[t + 1] == 0.8 * m.c[t] + trace * (0.2 - 0.1 * (m.T[t] - hot)))
            m.rows.add(m.inert[t + 1] == m.inert[t])
        terms = [(m.c[t] / trace - 1.5) ** 2 * 20 + 0.1 * (m.T[t] - hot) ** 2 for t in m.t]
        m.cost = pyo.Objective(expr=cheap * (sum(terms) + sum(q**2 for q in m.q.values())))
        return m

    m, tame = reactor(350, 1e-4, 1e-3), reactor(0, 1, 1)
    region = ([347, 0.5e-4, 7], [352, 1.3e-4, 7])
    problem = ctg.Problem(m, m.t, [m.T, m.c, m.inert], [m.q], penalty=1e6, region=region)
    tree, one_step = full(problem), short(problem, learn(problem))
    for warmth, richness in [(-2, 1.2), (1, 0.6), (0, 1.0), (1.5, 1.25)]:
        for variable, value in ((tame.T, warmth), (tame.c, richness), (tame.inert, 7)):
            variable[0].fix(value)
        direct, x = solved_directly(tame), [350 + warmth, 1e-4 * richness, 7]
        assert tree(x) == pytest.approx([direct.q[0].value], abs=1e-4)
        assert tree.solve(x).cost == pytest.approx(1e-3 * direct.cost(), rel=1e-5)
        assert one_step(x) == pytest.approx([direct.q[0].value], abs=2e-2)


@pytest.mark.parametrize("weights", [[0.9, 0.1], [1.0, 0.0]])
def test_horizon_of_one_with_only_a_terminal_cost(weights):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 1)
    m.x, m.u, m.d = pyo.Var(m.t), pyo.Var([0]), pyo.Param(initialize=0, mutable=True)
    m.motion = pyo.Constraint(expr=m.x[1] == m.x[0] + m.u[0] + m.d)
    m.cost = pyo.Objective(expr=m.x[1] ** 2)
    problem = ctg.Problem(
        m, m.t, [m.x], [m.u], ctg.Uncertainty([m.d], [[1], [-3]], weights), region=([-2], [2])
    )
    mean = weights[0] - 3 * weights[1]
    for controller in (full(problem), short(problem, learn(problem))):
        step = controller.solve([2.0])
        assert step.u == pytest.approx([-2 - mean])
        assert step.cost == pytest.approx(16 * weights[0] * weights[1], abs=1e-9)  # the variance


def stock():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 2)
    m.stock, m.sold = pyo.Var(m.t, bounds=(0, None)), pyo.Var(range(2), bounds=(0, 1000))
    m.balance = pyo.Constraint(range(2), rule=lambda m, t: m.stock[t + 1] == m.stock[t] - m.sold[t])
    m.empty = pyo.Constraint(expr=m.stock[2] == 0)
    m.revenue = pyo.Objective(expr=m.sold[0] + 3 * m.sold[1], sense=pyo.maximize)
    m.stock[0].fix(1500)
    return ctg.Problem(m, m.t, [m.stock], [m.sold], penalty=None, region=([0], [2000]))


@pytest.mark.parametrize("method", ["tree", "recursive"])
def test_stock_that_must_be_sold_in_time(method):
    problem = stock()
    cost_to_go = learn(problem, method=method)
    assert cost_to_go([1200]) == np.inf
    for controller in (full(problem), short(problem, cost_to_go)):
        step = controller.solve([1500])
        assert (step.u[0], step.cost) == pytest.approx((500, 3500))


@pytest.mark.parametrize("solver", [None, "highs", "pounce"])
def test_infeasible_start_names_the_constraints(solver):
    controller = full(stock(), solver=solver)
    gc.collect()  # nothing but the controller holds the model now
    with pytest.raises(ctg.InfeasibleError, match=r"(?=.*empty)(?=.*sold)"):
        controller([2500])
