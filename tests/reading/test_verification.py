"""The reader's check of itself, the direct solve, and the explanation."""

import pyomo.environ as pyo
import pytest
from plants import GAIN, integrator, learn, read, small_problem
from reading_passes import replace_pass

import pyomo_ctg as ctg
from pyomo_ctg.reading.passes import lifting
from pyomo_ctg.reading.passes.check import check_reading


def drop_row(stages):
    del stages[2].rows[0]


def shift_row(stages):
    stages[1].rows[0].body += 0.01


def scale_cost(stages):
    stages[1].cost *= 1.01


def lose_bound(stages):
    next(s for s in stages[0].variables if s.name == "u[0]").lower = -float("inf")


def move_row_earlier(stages):
    stages[0].rows.append(stages[2].rows.pop(0))


@pytest.fixture
def spoil(monkeypatch):
    """Makes the reader apply a fault to the stages that it has cut."""

    def install(fault):
        def cut(flat):
            lifting.cut_into_stages.edit(flat)
            fault(flat.stages)

        replace_pass(monkeypatch, lifting.cut_into_stages, cut)

    return install


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (drop_row, r"'motion\[2\]' is missing"),
        (shift_row, r"'motion\[1\]' is another"),
        (scale_cost, "the objective 'cost'"),
        (lose_bound, r"'u\[0\] \(bounds\)'"),
        (move_row_earlier, r"'motion\[2\]' reads"),
    ],
)
def test_fault_in_the_reader_is_caught_without_a_solver(fault, named, spoil):
    spoil(fault)
    with pytest.raises(ctg.ModelError, match=named):
        read(integrator())


@pytest.mark.parametrize(
    ("fault", "named"), [(shift_row, r"motion\[1\]"), (scale_cost, "objective")]
)
@pytest.mark.parametrize("check", [ctg.Problem.verify, learn])
def test_fault_that_slips_through_is_caught_by_the_direct_solve(
    check, fault, named, spoil, monkeypatch
):
    spoil(fault)
    replace_pass(monkeypatch, check_reading, lambda flat: None)
    problem = read(integrator())
    with pytest.raises(ctg.ModelError, match=named):
        check(problem)


def test_verification_holds_both_answers_in_the_models_sense():
    m = integrator()
    m.cost.expr, m.cost.sense = -m.cost.expr, pyo.maximize
    found = read(m).verify()
    assert (*found.move, *found.direct_move) == pytest.approx((GAIN, GAIN), abs=1e-6)
    assert (found.cost, found.direct_cost) == pytest.approx((GAIN, GAIN), abs=1e-6)


def test_model_without_an_optimum_cannot_be_verified():
    m = integrator()
    m.far = pyo.Constraint(expr=m.x[4] == 50)
    with pytest.warns(ctg.ModelWarning, match="could not be verified.*far"):
        read(m).verify()


@pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
@pytest.mark.parametrize("name", ["chemostat", "cstr", "tanks", "masses", "reactor"])
def test_shipped_plants_draw_no_warning(name):
    problem = getattr(ctg.cases, name)()
    found = problem.verify()
    assert found.cost == pytest.approx(found.direct_cost, rel=1e-5, abs=1e-5)
    assert len(ctg.simulate(lambda *_: found.move, steps=2, plant=problem)) == 2


def test_explanation_names_the_move_the_outcomes_and_what_is_soft():
    text = " ".join(small_problem().explain().split())
    for sentence in (
        "The move u[0] ",
        "Measured state x[0,0], x[0,1] ",
        "from 0 to 3: each step has 2 branches of d[0], d[1] from 3 to 6: no branching",
        "Lifted into the cost-to-go nothing",
        "Soft, at a penalty of 10000 the bounds of x Hard the bounds of u the equations motion",
    ):
        assert sentence in text
