import pyomo.environ as pyo
import pytest
from independent import picture, solved_directly
from plants import full, learn, short
from pyomo import dae
from pyomo.network import Arc, Port

import pyomo_ctg as ctg


def heater(points=(0, 3), steady=False):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.x, m.u, m.loss = pyo.Var(m.t, bounds=(-3, 3)), pyo.Var(m.t, bounds=(-1, 1)), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.feed = pyo.Param(m.t, default=0.1, mutable=True)
    m.cooling = pyo.Constraint(m.t, rule=lambda m, t: m.loss[t] == 0.5 * m.x[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.loss[t] + m.feed[t])
    m.error = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] - 0.4) ** 2 + m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.error)
    (m.dx if steady else m.x)[0].fix(0.0 if steady else 1.5)
    return m


def discretise(m, scheme, hold="reduce", elements=4):
    if scheme in ("BACKWARD", "FORWARD"):
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=elements, scheme=scheme)
        return m
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=elements, ncp=2, scheme=scheme)
    if hold == "reduce":
        collocation.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    else:
        m.hold = pyo.ConstraintList()
        for t in m.t:
            if t not in m.t.get_finite_elements():
                m.hold.add(m.u[t] == m.u[m.t.get_upper_element_boundary(t)])
    return m


@pytest.mark.parametrize("points", [(0, 3), (0, 0.2, 0.7, 1.5, 3)])
@pytest.mark.parametrize(
    ("scheme", "hold"),
    [
        ("BACKWARD", None),
        ("FORWARD", None),
        ("LAGRANGE-RADAU", "reduce"),
        ("LAGRANGE-RADAU", "rows"),
        ("LAGRANGE-LEGENDRE", "reduce"),
        ("LAGRANGE-LEGENDRE", "rows"),
    ],
)
def test_each_scheme_gives_the_move_of_a_direct_solve(scheme, hold, points):
    m = discretise(heater(points), scheme, hold)
    before, direct = picture(m), solved_directly(m)
    move = direct.u[0 if scheme == "FORWARD" else m.t.at(2)].value
    problem = ctg.Problem(m, m.t, inputs=[m.u])

    assert (problem.state_names, problem.horizon, problem.problem_class) == (("x",), 4, "QP")
    step = full(problem).solve([1.5])
    assert step.u == pytest.approx([move], abs=1e-6)
    assert step.cost == pytest.approx(direct.cost(), rel=1e-6)
    assert short(problem, learn(problem))([1.5]) == pytest.approx([move], abs=5e-3)
    assert picture(m) == before


def test_steady_state_condition_gives_way_to_the_measured_state():
    m = discretise(heater(steady=True), "BACKWARD")
    m.u[0].fix(0.2)
    twin = discretise(heater(), "BACKWARD")
    move = solved_directly(twin).u[m.t.at(2)].value
    assert full(ctg.Problem(m, m.t, inputs=[m.u]))([1.5]) == pytest.approx([move], abs=1e-6)


def test_uncertain_feed_acts_on_the_element_that_it_ends():
    m = discretise(heater((0, 1)), "BACKWARD", elements=1)
    problem = ctg.Problem(
        m, m.t, inputs=[m.u], uncertainty=ctg.Uncertainty([m.feed], [[0.6], [0.0]])
    )
    # x1 = (x0 + u + feed) / 1.5, and the cost is half of (x1 - 0.4)^2 + u^2.
    assert full(problem)([1.0]) == pytest.approx([-(1.3 - 0.6) / (1 + 2.25)])


def test_blocks_ports_arcs_and_units():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    flow = pyo.units.m**3 / pyo.units.s
    m.pump = pyo.Var(m.t, bounds=(0, 2), units=flow)
    m.tank = pyo.Block([1, 2])
    for tank in m.tank.values():
        tank.volume = pyo.Var(m.t, bounds=(0, 5), units=pyo.units.m**3)
        tank.rise = dae.DerivativeVar(tank.volume, units=flow)
        tank.inflow, tank.outflow = pyo.Var(m.t, units=flow), pyo.Var(m.t, units=flow)

        @tank.Block(m.t)
        def at(b, t, tank=tank):
            b.valve = pyo.Constraint(expr=tank.outflow[t] == 0.5 / pyo.units.s * tank.volume[t])
            b.balance = pyo.Constraint(expr=tank.rise[t] == tank.inflow[t] - tank.outflow[t])

        tank.inlet, tank.outlet = (
            Port(initialize={"flow": f}) for f in (tank.inflow, tank.outflow)
        )
        tank.volume[0].fix(1.0)
    m.pipe = Arc(source=m.tank[1].outlet, destination=m.tank[2].inlet)
    m.feed = pyo.Constraint(m.t, rule=lambda m, t: m.tank[1].inflow[t] == m.pump[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.cost = pyo.Objective(
        expr=sum((m.tank[2].volume[t] - 2) ** 2 + 0.5 * m.pump[t] ** 2 for t in m.t)
    )
    with pytest.raises(ctg.ModelError, match=r"'pipe' is not expanded"):
        ctg.Problem(m, m.t, inputs=[m.pump])

    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    problem = ctg.Problem(m, m.t, inputs=[m.pump])
    assert problem.state_names == ("tank[1].volume", "tank[2].volume")
    assert problem.lifted_names == ()
    assert full(problem)([1, 1]) == pytest.approx([solved_directly(m).pump[1].value], abs=1e-6)
    assert ctg.one_step_model(problem, learn(problem)).tank[2].volume[0].value == 1


def test_undiscretised_model_is_refused():
    m = heater()
    with pytest.raises(ctg.ModelError, match=r"'t' is not discretised.*dae.finite_difference"):
        ctg.Problem(m, m.t, inputs=[m.u])


def test_feed_fixed_before_discretisation_is_named():
    m = heater()
    m.spray = pyo.Var(m.t, bounds=(0, 1))
    m.spray.fix(0.5)
    m.del_component(m.cooling)
    m.cooling = pyo.Constraint(m.t, rule=lambda m, t: m.loss[t] == 0.5 * m.x[t] + m.spray[t])
    discretise(m, "BACKWARD")
    for t in list(m.t)[1:-1]:
        m.spray[t].unfix()
    with pytest.warns(ctg.ModelWarning, match="'spray' is fixed at some time points"):
        ctg.Problem(m, m.t, inputs=[m.u])


def test_structurally_singular_states_are_named():
    m = heater()
    m.water, m.overflow = pyo.Var(m.t), pyo.Var(m.t)
    m.filling = dae.DerivativeVar(m.water)
    m.full = pyo.Constraint(m.t, rule=lambda m, t: m.water[t] == 55)
    m.water_balance = pyo.Constraint(m.t, rule=lambda m, t: m.filling[t] == 1 - m.overflow[t])
    discretise(m, "BACKWARD")
    with pytest.raises(ctg.ModelError, match=r"'water'.*'full\[0\]'. Pass states=\['x\[\*\]'\]"):
        ctg.Problem(m, m.t, [m.x, m.water], [m.u])
    for states in (None, ["x[*]"]):
        problem = ctg.Problem(m, m.t, states, [m.u])
        assert problem.state_names == ("x",)
        assert full(problem)([1.5]) == pytest.approx([solved_directly(m).u[0.75].value], abs=1e-6)


@pytest.mark.parametrize("scheme", ["BACKWARD", "LAGRANGE-RADAU"])
def test_points_that_were_added_by_hand_end_steps(scheme):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.t.update([1, 2, 3])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    name, options = (
        ("finite_difference", {}) if scheme == "BACKWARD" else ("collocation", {"ncp": 2})
    )
    pyo.TransformationFactory(f"dae.{name}").apply_to(m, nfe=4, scheme=scheme, **options)
    m.cost = pyo.Objective(expr=sum(m.x[t] ** 2 + m.u[t] ** 2 for t in m.t))
    assert ctg.Problem(m, m.t, inputs=[m.u]).times == (0, 1, 2, 3, 4)
