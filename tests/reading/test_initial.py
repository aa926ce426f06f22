"""The move is that of the user's own model with its initial data set to the measured state."""

import ast
import itertools
import pickle
import re
import threading
import warnings

import pyomo.environ as pyo
import pytest
from independent import picture, solved_directly
from plants import full, integrator, learn, read, short
from pyomo import dae
from reading_passes import replace_pass

import pyomo_ctg as ctg
from pyomo_ctg.reading.passes import initial

pytestmark = pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
PRICE, NEED = {1: 0.5, 2: 2.0, 3: 0.2, 4: 1.5}, {1: 0.6, 2: 0.2, 3: 0.9, 4: 0.4}
OWN, OTHER = 1.0, 2.2


def store(start, balance, time=None):
    """``balance`` takes the model, the period and the level before it."""
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=time or list(PRICE))
    m.opening = pyo.Param(initialize=start, mutable=True)
    m.x, m.u = pyo.Var(m.t, bounds=(0, 4), initialize=1), pyo.Var(list(PRICE), bounds=(-2, 2))
    m.book = pyo.Constraint(
        list(PRICE), rule=lambda m, t: balance(m, t, m.x[t - 1] if t > 1 else m.opening)
    )
    m.cost = pyo.Objective(expr=sum(PRICE[t] * m.u[t] + m.u[t] ** 2 for t in PRICE))
    return m


def plain(m, t, before):
    return m.x[t] == before + m.u[t] - NEED[t]


def so_far(m, t):
    return sum(m.u[k] - NEED[k] for k in range(1, t + 1))


def assert_contract(build, make=read, state=OTHER):
    """The controller is made at one state, and asked at another."""
    m, direct = build(OWN), solved_directly(build(state))
    before = picture(m)
    problem = make(m)
    problem.verify()
    step, move = full(problem).solve([state]), next(iter(direct.u.values())).value
    assert (*step.u, step.cost) == pytest.approx((move, direct.cost()), abs=2e-5)
    assert problem.initial_state == pytest.approx([OWN])
    assert picture(m) == before
    return problem


BALANCES = {
    "spill": lambda m, t, before: m.x[t] - before <= m.u[t] - NEED[t],
    "spill, turned round": lambda m, t, before: before + m.u[t] - NEED[t] >= m.x[t],
    "opening as the side": lambda m, t, before: m.x[t] - m.u[t] + NEED[t] <= before,
    "running sum": lambda m, t, _: m.x[t] == so_far(m, t) + m.opening,
    "running sum with spill": lambda m, t, _: m.x[t] <= m.opening + so_far(m, t),
    "root": lambda m, t, before: m.x[t] == before - 0.1 * pyo.sqrt(1 + before) + m.u[t],
    "product": lambda m, t, before: m.x[t] == before * (1 + 0.2 * m.u[t]) + m.u[t],
    "implicit": lambda m, t, before: m.x[t] + 0.1 * m.x[t] ** 2 == before + m.u[t],
    "varying loss": lambda m, t, before: m.x[t] == (1 - 0.05 * t) * before + m.u[t],
}


@pytest.mark.parametrize("is_said", [False, True])
@pytest.mark.parametrize("time", [None, range(5)], ids=["from one", "an idle first time"])
@pytest.mark.parametrize("balance", BALANCES.values(), ids=BALANCES)
def test_opening_lies_before_the_first_decision(balance, time, is_said):
    problem = assert_contract(
        lambda start: store(start, balance, time),
        lambda m: read(m, initial={m.x: m.opening} if is_said else None),
    )
    assert "x: the Param 'opening'" in problem.explain()


def test_running_sum_can_be_learned_and_simulated():
    problem = read(store(OWN, BALANCES["running sum"]), region=(0.5, 3))
    tree, one_step = full(problem), short(problem, learn(problem))
    assert one_step([OTHER]) == pytest.approx(tree([OTHER]), abs=0.02)
    with pytest.warns(ctg.ModelWarning, match="changes over the horizon"):
        run = ctg.simulate(tree, [OTHER], 2)
    assert run["x"].iloc[1] == pytest.approx(OTHER + run["u"].iloc[0] - NEED[1])


def test_running_sum_from_a_plain_number_is_refused():
    with pytest.raises(ctg.ModelError, match=r"'x' is a running sum.*initial="):
        read(store(OWN, lambda m, t, _: m.x[t] == 1.0 + so_far(m, t)))


def forward(start, first):
    """``first`` gives what the first step has in place of the state, which has its own Var."""
    m = integrator()
    m.x[0].unfix()
    m.x0 = pyo.Param(initialize=start, mutable=True)
    m.motion[0] = m.x[1] == first(m) + m.u[0]
    m.cost.expr += 4 * sum(u**2 for u in m.u.values())
    return m


def test_param_in_place_of_a_first_state_that_nothing_reads():
    assert_contract(lambda start: forward(start, lambda m: m.x0))
    with pytest.warns(ctg.ModelWarning, match=r"does not read 'x\[0\]'.*initial="):
        read(forward(OWN, lambda m: 1.0))


@pytest.mark.parametrize("use", ["equation", "limit", "bound", "cost"])
@pytest.mark.parametrize("kind", ["Param", "fixed Var", "pinned Var"])
def test_datum_of_an_initial_condition_is_the_state_wherever_it_is_read(kind, use):
    if kind != "Param" and use == "bound":
        use = "limit"  # a bound cannot hold a variable

    def build(start):
        m = forward(start, lambda m: m.x[0])
        if kind != "Param":
            m.del_component(m.x0)
            m.x0 = pyo.Var()
            m.pin = pyo.Constraint(expr=m.x0 == start)
        if kind == "fixed Var":
            m.pin.deactivate(), m.x0.fix(start)
        m.start = pyo.Constraint(expr=m.x[0] == m.x0)
        if use == "bound":
            m.x[4].setlb(m.x0)
        elif use == "cost":
            m.cost.expr += 9 * (m.x[4] - m.x0) ** 2
        else:
            m.back = pyo.Constraint(expr=m.x[4] == m.x0 if use == "equation" else m.x[4] >= m.x0)
        return m

    assert_contract(build)


def test_opening_in_a_terminal_bound():
    def build(start):
        m = store(start, plain)
        m.x[4].setlb(m.opening)
        return m

    assert_contract(build)


def test_opening_that_a_constraint_pins():
    def build(start):
        m = store(0.0, plain)
        m.level = pyo.Var()
        m.pin, m.book[1] = pyo.Constraint(expr=m.level == start), plain(m, 1, m.level)
        return m

    assert_contract(build)


def test_datum_of_the_plant_that_also_starts_it_is_reported():
    def build(start, ambient=None):
        m = forward(ambient or start, lambda m: m.x[0])
        for t in m.k:
            m.motion[t] = m.x[t + 1] == 0.8 * m.x[t] + 0.2 * m.x0 + m.u[t]
        m.start = pyo.Constraint(expr=m.x[0] == (start if ambient else m.x0))
        return m

    with pytest.warns(ctg.ModelWarning, match=r"'x0' sets 'x\[0\]'.*initial=\{'x': 'start'\}"):
        read(build(OWN))
    assert_contract(build, lambda m: read(m, initial={"x": "x0"}))
    for holder in ("start", "x[0]"):
        direct = solved_directly(build(OTHER, OWN))
        controller = full(read(build(OWN), initial={"x": holder}))
        assert controller([OTHER]) == pytest.approx([direct.u[0].value], abs=1e-5)


@pytest.mark.parametrize("is_opened", [False, True])
def test_share_that_starts_a_state_and_ends_it_is_reported(is_opened):
    if is_opened:
        m = store(0.25, lambda m, t, before: plain(m, t, 4 * before if t == 1 else before))
        share, holder = m.opening, "book[1]"
    else:
        m = forward(0.25, lambda m: m.x[0])
        m.start, share, holder = pyo.Constraint(expr=m.x[0] == 4 * m.x0), m.x0, "start"
    m.back = pyo.Constraint(expr=m.x[4] >= 4 * share)
    with pytest.warns(ctg.ModelWarning, match=f"'{share.name}' sets .* 'back' reads it too"):
        read(m)
    assert read(m, initial={"x": holder}).initial_state == pytest.approx([1])


def test_start_that_two_equal_bounds_give():
    def build(start):
        m = forward(start, lambda m: m.x[0])
        m.x[0].bounds = m.x0, m.x0
        m.x[4].setlb(m.x0)
        return m

    assert_contract(build)


def test_spill_beside_a_state_with_an_equation():
    def build(start):
        m = store(start, BALANCES["spill"])
        m.y, m.y0 = pyo.Var(m.t), pyo.Param(initialize=0.5, mutable=True)
        before = {1: m.y0 + m.opening} | {t + 1: m.y[t] + m.x[t] for t in m.t}
        m.mean = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.y[t] == before[t])
        m.cost.expr += sum((y - 2) ** 2 for y in m.y.values())
        return m

    m = build(OWN)
    controller = full(ctg.Problem(m, m.t, [m.x, m.y], [m.u]))
    move = solved_directly(build(OTHER)).u[1].value
    assert controller([OTHER, 0.5]) == pytest.approx([move], abs=1e-5)


def test_spill_that_ends_at_its_inputs_index():
    def build(start):
        m = store(0.0, plain, range(5))
        m.del_component(m.book), m.del_component(m.u)
        m.stray, m.x[0].value = pyo.Var(m.t, bounds=(-2, 2)), start
        m.u = pyo.Reference([m.stray[t] for t in PRICE])
        m.book = pyo.Constraint(list(PRICE), rule=lambda m, t: m.x[t] <= m.x[t - 1] + m.stray[t])
        m.cost.expr = sum(PRICE.get(t, 0) * u + u**2 for t, u in m.stray.items())
        m.x[0].fix()
        return m

    assert_contract(build, lambda m: ctg.Problem(m, m.t, [m.x], [m.stray]))


def holdup_in_steps(start):
    m = integrator(3)
    m.holdup, m.volume = pyo.Var(m.t), pyo.Var(m.t, initialize=2)
    m.content = pyo.Constraint(m.t, rule=lambda m, t: m.holdup[t] == m.volume[t] * m.x[t])
    m.full = pyo.Constraint(m.k, rule=lambda m, t: m.volume[t + 1] == m.volume[t])
    for t in m.k:
        m.motion[t] = m.holdup[t + 1] == m.holdup[t] + m.u[t] - 0.9 * m.x[t]
    m.x[0].unfix(), m.volume[0].fix(2), m.holdup[0].fix(2 * start)
    return m


def test_fixed_holdup_is_no_opening_balance():
    assert_contract(holdup_in_steps)


def test_opening_of_a_holdup_that_is_not_the_state_is_reported():
    m = store(OWN, plain)
    m.height = pyo.Var(m.t)
    m.gauge = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 * m.height[t])
    with pytest.warns(ctg.ModelWarning, match=r"'x\[1\]' depend on the decision 'u\[1\]'"):
        ctg.Problem(m, m.t, [m.height], [m.u])


def with_delivery(start, order=1, share=1.0):
    m = store(start, plain)
    m.due = pyo.Param(initialize=0.4, mutable=True)
    m.book[1] = plain(m, 1, sum([m.opening, share * m.due][::order]))
    return m


@pytest.mark.parametrize("order", [1, -1])
def test_tie_is_refused_in_either_order_until_it_is_said(order):
    with pytest.raises(ctg.ModelError, match=r"'due', 'opening' could each.*initial=") as caught:
        read(with_delivery(OWN, order))
    advice = ast.literal_eval(re.search(r"initial=(\{.*\})", str(caught.value))[1])
    assert "x: the Param 'due'" in read(with_delivery(OWN, order), initial=advice).explain()
    assert_contract(
        lambda start: with_delivery(start, order), lambda m: read(m, initial={m.x: m.opening})
    )


@pytest.mark.parametrize("order", [1, -1])
def test_rival_in_other_units_is_reported(order):
    with pytest.warns(ctg.ModelWarning, match="adds 'due' to 'opening'.*initial="):
        assert_contract(lambda start: with_delivery(start, order, 0.5))


def test_first_period_without_the_loss_is_reported():
    def build(start):
        return store(start, lambda m, t, before: plain(m, t, before if t == 1 else 0.8 * before))

    with pytest.warns(ctg.ModelWarning, match="'opening' enters .* another factor.*initial="):
        assert_contract(build)
    assert_contract(build, lambda m: read(m, initial={m.x: m.opening}))


def test_opening_as_a_share_of_the_capacity():
    def build(start):
        return store(start / 4, lambda m, t, before: plain(m, t, 4 * before if t == 1 else before))

    assert_contract(build)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_plain_number_is_found_in_any_order_of_the_terms(order):
    def build(start):
        def balance(m, t, before):
            terms = [start if t == 1 else before, -NEED[t], m.u[t]]
            return m.x[t] == sum(terms[i] for i in (order if t == 1 else range(3)))

        return store(start, balance)

    # Side by side, Pyomo adds the two numbers up before anything can read them.
    if order[1] != 2:
        with pytest.raises(ctg.ModelError, match=r"cannot be told.*initial="):
            read(build(OWN))
    else:
        assert_contract(build)


def test_two_likely_numbers_are_reported():
    def build(start):
        def balance(m, t, before):
            return m.x[t] - (start if t == 1 else before) <= NEED[t] + m.u[t]

        return store(start, balance)

    with pytest.warns(ctg.ModelWarning, match=r"'book\[1\]' has several numbers"):
        assert_contract(build)


@pytest.mark.parametrize("is_said", [False, True])
def test_states_with_equal_slopes_are_told_apart_by_all_balances(is_said):
    def build(place, speed):
        m = pyo.ConcreteModel()
        m.t, start = pyo.RangeSet(3), {"speed": speed, "place": place}
        m.x, m.u = pyo.Var(m.t, ["place", "speed"]), pyo.Var(m.t)
        m.start = pyo.Param(list(start), initialize=start, mutable=True)
        m.rows = pyo.ConstraintList()
        for t in m.t:
            old = {name: m.x[t - 1, name] if t > 1 else m.start[name] for name in start}
            m.rows.add(m.x[t, "place"] == old["speed"] + old["place"])
            m.rows.add(m.x[t, "speed"] == old["speed"] + m.u[t])
        m.cost = pyo.Objective(expr=sum(v**2 for v in (*m.x.values(), *m.u.values())))
        return m

    m = build(1, 0)
    controller = full(read(m, initial={m.x: m.start} if is_said else None))
    assert controller([2, -1.5]) == pytest.approx([solved_directly(build(2, -1.5)).u[1].value])


def test_first_level_that_waits_for_a_decision_is_reported():
    m = store(OWN, plain)
    m.bonus = pyo.Var([1], bounds=(0, 1))
    m.book[1] = m.x[1] == m.opening + m.u[1] + m.bonus[1] * m.u[1]
    m.y = pyo.Var(m.t)
    m.y[1].fix(0)
    m.lag = pyo.Constraint([2, 3, 4], rule=lambda m, t: m.y[t] == m.y[t - 1] + m.x[t])
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        ctg.Problem(m, m.t, [m.x, m.y], [m.u])
    assert any(
        re.search(r"'x\[1\]' depend on the decision.*initial=", str(w.message)) for w in heard
    )


def test_input_before_the_move_is_reported():
    m = integrator()
    m.del_component(m.u)
    m.u = pyo.Var(m.t, bounds=(-1, 1))
    for t in m.k:
        m.motion[t] = m.x[t + 1] == m.x[t] + (m.u[t] + m.u[t + 1]) / 2
    m.cost.expr = sum(m.x[t] ** 2 + m.u[t] ** 2 for t in m.t)
    with pytest.warns(ctg.ModelWarning, match=r"'u\[0\]' acts on the plant, but comes before"):
        read(m)
    m.u[0].fix(0.2)
    assert full(read(m))([1]) == pytest.approx([solved_directly(m).u[1].value], abs=1e-6)


def test_start_as_a_share_of_a_capacity():
    def build(start, is_chosen):
        m = forward(start, lambda m: m.x[0])
        m.size = pyo.Var(bounds=(0, 9))
        m.start = pyo.Constraint(expr=m.x[0] == (m.size / 2 if start == OWN else start))
        m.reach = pyo.Constraint(m.k, rule=lambda m, t: -m.u[t] <= 0.1 * m.size)
        m.built = pyo.Constraint(expr=m.size == 2)
        m.cost.expr += 0.1 * m.size
        if is_chosen:
            m.built.deactivate()
        return m

    assert_contract(lambda start: build(start, False))
    with pytest.raises(ctg.ModelError, match=r"the decision 'size'.*initial=\{'x': 'start'\}"):
        read(build(OWN, True))
    controller = full(read(build(OWN, True), initial={"x": "start"}))
    direct = solved_directly(build(OTHER, True))
    assert controller([OTHER]) == pytest.approx([direct.u[0].value], abs=1e-5)


def blocks(start, first=0, is_periodic=False):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 3)
    m.period = pyo.Block(m.t)
    for t, b in m.period.items():
        b.before, b.after, b.buy = pyo.Var(bounds=(0, 4)), pyo.Var(), pyo.Var(bounds=(-1, 1))
        b.book = pyo.Constraint(expr=b.after == b.before + b.buy - NEED[t + 1])
    for t in range(3 + is_periodic):
        m.period[t].link = pyo.Constraint(expr=m.period[(t + 1) % 4].before == m.period[t].after)
    m.period[first].before.fix(start)
    active = [m.period[t] for t in range(first, 4)]
    m.cost = pyo.Objective(expr=sum(PRICE[b.index() + 1] * b.buy + b.buy**2 for b in active))
    m.u = pyo.Reference([b.buy for b in active])
    for t in range(first):
        m.period[t].deactivate()
    return m


@pytest.mark.parametrize("options", [{"is_periodic": True}, {"first": 1}, {"first": 2}])
def test_blocks_that_wrap_round_or_have_passed(options):
    assert_contract(
        lambda start: blocks(start, **options),
        lambda m: ctg.Problem(m, m.t, [m.period[:].before], [m.period[:].buy]),
    )


def vessel(start, is_filling=False):
    """The state is a concentration, and the model fixes a holdup and the volume."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.x, m.holdup, m.volume = (pyo.Var(m.t, initialize=1.5) for _ in range(3))
    m.u = pyo.Var([0.5, 1, 1.5, 2], bounds=(0, 5), initialize=1)
    m.gain, m.rise = dae.DerivativeVar(m.holdup), dae.DerivativeVar(m.volume)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.content = pyo.Constraint(m.t, rule=lambda m, t: m.holdup[t] == m.x[t] * m.volume[t])
    m.solute = pyo.Constraint(list(m.u), rule=lambda m, t: m.gain[t] == m.u[t] - m.x[t])
    m.liquid = pyo.Constraint(
        list(m.u), rule=lambda m, t: m.rise[t] == (0.1 * m.u[t] if is_filling else 0)
    )
    m.volume[0].fix(2), m.holdup[0].fix(2 * start)
    m.cost = pyo.Objective(expr=sum((m.x[t] - 2) ** 2 + 0.1 * m.u[t] ** 2 for t in m.u))
    return m


def test_fixed_volume_stays_fixed():
    assert "x: the fixed Var 'holdup[0]'" in assert_contract(vessel).explain()


def test_two_conditions_that_could_give_way_are_refused_until_one_is_named():
    with pytest.raises(ctg.ModelError, match=r"'holdup\[0\]', 'volume\[0\]'.*initial="):
        read(vessel(OWN, True))
    with pytest.warns(ctg.ModelWarning, match="takes 'volume'"):
        assert_contract(lambda x: vessel(x, True), lambda m: read(m, initial={m.x: m.holdup[0]}))


def test_verify_honours_a_fixed_value_that_the_reader_has_lost(monkeypatch):
    def careless(flat):
        initial.release_initial_state.edit(flat)
        flat.set_aside({r for r in flat.rows if r.name == "volume[0] (fixed)"}, "was overlooked")

    replace_pass(monkeypatch, initial.release_initial_state, careless)
    with pytest.warns(ctg.ModelWarning):
        problem = read(vessel(OWN))
    with pytest.raises(ctg.ModelError, match="best plan breaks"):
        problem.verify()


def test_verify_looks_at_other_states_than_the_models_own():
    m = store(OWN, plain)
    m.back = pyo.Constraint(expr=m.x[4] == m.opening)
    problem = read(m)
    for stage in problem.staged.stages:  # as if the opening had stayed a number there
        for row in (row for row in stage.rows if row.name == "back"):
            (last,) = (symbol for symbol in row.symbols if symbol.name == "x[4]")
            row.body, row.lower, row.upper = last.placeholder, OWN, OWN
    with pytest.raises(ctg.ModelError, match="breaks 'back'"):
        problem.verify()


def test_later_changes_to_the_model_are_not_seen():
    problem = read(m := store(OWN, plain))
    expected = problem.verify().direct_cost
    m.cost.expr *= 2
    m.opening.set_value(3)
    assert problem.verify().direct_cost == expected
    assert pickle.loads(pickle.dumps(problem)).verify().direct_cost == pytest.approx(expected)


def test_controller_pickles_although_its_model_does_not():
    lock = threading.Lock()
    controller = full(read(store(OWN, lambda m, t, before: lock and plain(m, t, before))))
    twin = pickle.loads(pickle.dumps(controller))
    assert twin([OTHER]) == pytest.approx(controller([OTHER]))
    with pytest.raises(ctg.ModelError, match="pickled without its model"):
        twin.problem.verify()


@pytest.mark.parametrize(
    ("said", "cause"),
    [
        (["x", "opening"], "must be a dict"),
        ({"u": "opening"}, "'u', which is not a state"),
        ({"x": "u[1]"}, "given as input"),
        ({"x": "x[2]"}, "given as state"),
        ({"x": "spare"}, "no balance opens with it"),
        ({"x": "book"}, "4 values"),
        ({"x": 1.0}, "mutable=True"),
        ({"x": "nothing"}, "names nothing"),
    ],
)
def test_bad_initial(said, cause):
    m = store(OWN, plain)
    m.spare = pyo.Param(initialize=0, mutable=True)
    with pytest.raises(ctg.ModelError, match=cause):
        read(m, initial=said)


@pytest.mark.parametrize(
    ("step", "count", "cause"),
    [(lambda x: 0.99 * x + 0.01, 400, "nested"), (lambda x: x + 0.01 * pyo.sin(x), 40, "repeats")],
)
def test_expression_of_many_substeps_is_refused_by_name(step, count, cause):
    m = integrator()
    x = m.x[2]
    for _ in range(count):
        x = step(x)
    m.motion[2] = m.x[3] == x + m.u[2]
    with pytest.raises(ctg.ModelError, match=rf"'motion\[2\]' (is )?{cause}.*a Var"):
        read(m)


def test_deep_expression_is_cloned_and_read():
    m = integrator(1)
    x = m.x[0]
    for _ in range(150):
        x = 0.999 * x + 0.001
    m.motion[0] = m.x[1] == x + m.u[0]
    assert read(m).verify().direct_move == pytest.approx([-0.5])
