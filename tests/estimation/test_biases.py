"""Which outputs a Problem reads, where their biases enter, and what is refused."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import full
from sensed_plants import A, B, linear_model, linear_problem, problem_with_a_feed, tanks_problem

import pyomo_ctg as ctg


def biases(problem):
    return [name for name in problem.parameter_names if name.startswith(("bias[", "offset["))]


def test_without_a_bias_the_move_is_that_of_the_problem_without_outputs():
    m = linear_model(input_weight=0.3)
    sensed, plain = linear_problem(m), linear_problem(m, outputs=None)
    assert sensed.parameter_names == (*plain.parameter_names, "bias[u[0]]")
    assert (sensed.output_names, plain.output_names) == (("y[0]",), plain.state_names)
    sensed.verify()
    ours, move = full(sensed), full(plain)([1.0, -1.0], [0.5, 0.2])
    for p in [0.5, 0.2], [0.5, 0.2, 0.0], {"target[0]": 0.5, "last[0]": 0.2}:
        assert ours([1.0, -1.0], p) == pytest.approx(move, abs=1e-6)
    assert ours.batch([[1.0, -1.0]] * 2, [[0.5, 0.2]] * 2)[1] == pytest.approx(move, abs=1e-6)


def test_whole_tail_plans_with_a_bias():
    """A bias on the input is the same as a load of that size, written by hand."""
    loaded = linear_model(G=B[:, 0])
    loaded.d = 0.3
    expected = full(linear_problem(loaded, outputs=None, uncertainty=None))([1, -1], [0.5, 0.2])
    ours = full(linear_problem(uncertainty=None))
    named = {"bias[u[0]]": 0.3, "target[0]": 0.5, "last[0]": 0.2}
    for move in (
        ours([1, -1], [0.5, 0.2, 0.3]),
        ours([1, -1], named),
        ours.batch([[1, -1]], [named])[0],
    ):
        assert move == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="target"):
        ours([1, -1], {"bias[u[0]]": 0.3})


def test_outputs_beyond_the_inputs_get_a_drift_and_a_second_sensor_an_offset():
    m = linear_model(C=[[1, 0], [0, 1], [0, 2]])
    problem = linear_problem(m)
    assert [name.partition("[")[0] for name in biases(problem)] == ["bias", "bias", "offset"]
    assert "bias[u[0]]" in biases(problem) and "offset[y" in problem.explain()


def test_nonlinear_plant_gets_a_drift_and_may_read_a_variable_that_is_only_reported():
    problem = tanks_problem()
    assert problem.output_names == ("pressure",) and biases(problem) == ["bias[h[1]]"]
    assert "outputs    pressure" in repr(problem)


def test_user_chooses_the_place_and_the_range():
    m = linear_model()
    assert biases(linear_problem(m, biases=[m.x[1, :]])) == ["bias[x[1]]"]
    assert biases(linear_problem(m, biases=m.y)) == ["offset[y[0]]"]
    problem = problem_with_a_feed(m, biases={"feed": 1.5})
    assert biases(problem) == ["bias[feed]"] and problem.parameter_region.upper[-1] == 1.5
    problem.parameter_region = [-0.5, -1, 0], [0.5, 1, 0]
    assert problem.parameter_region.upper.tolist() == [0.5, 1, 0, 1.5]


def test_default_range_covers_a_branch_that_lasts():
    """At rest a load of 3 raises the output by 3, which takes 2 of the input."""
    m = linear_model()
    problem = linear_problem(m, uncertainty=ctg.Uncertainty([m.d], [-3, 3]))
    assert problem.parameter_region.upper[-1] == pytest.approx(2)


def test_integrating_level_takes_no_bias_on_its_reading():
    m = linear_model(A=np.array([[0.8, 0], [0.15, 1]]))
    assert biases(linear_problem(m)) == ["bias[u[0]]"]
    with pytest.raises(ctg.ModelError, match=r"bias on 'y\[0\]' cannot be estimated"):
        linear_problem(m, biases=[m.y])


def test_more_biases_than_outputs_are_refused():
    m = linear_model()
    with pytest.raises(ctg.ModelError, match="bias on 'feed' cannot be estimated"):
        problem_with_a_feed(m, biases=[m.u, m.feed])


def test_unseen_state_is_refused_if_it_is_priced_or_never_dies_out():
    m = linear_model()
    with pytest.raises(ctg.ModelError, match=r"^'x\[1\]' cannot be seen.*the cost depends on it"):
        linear_problem(m, outputs=[m.x[0, :]])
    m = linear_model(A=np.array([[0.8, 0], [0.15, 1]]), C=[[1, 0]])
    with pytest.raises(ctg.ModelError, match=r"^'x\[1\]' cannot be seen.*never die out"):
        linear_problem(m)
    with pytest.warns(ctg.ModelWarning, match=r"^'x\[1\]' cannot be seen.*on the model alone"):
        linear_problem(linear_model(C=[[1, 0]]))


def test_twin_levels_of_which_only_the_sum_is_read_are_both_named():
    m = linear_model(A=np.eye(2), B=np.eye(2), C=[[1, 1]])
    with pytest.raises(ctg.ModelError, match=r"^'x\[0\]', 'x\[1\]' cannot be seen"):
        linear_problem(m)


def test_state_without_bounds_gets_the_region_that_it_can_reach():
    m = linear_model(horizon=12)
    for variable in m.x[0, :]:
        variable.bounds = None, None
    lower, upper = linear_problem(m).region
    reach = 2 * B[0, 0] / (1 - A[0, 0])
    assert (lower[0], upper[0]) == pytest.approx((-reach, reach), rel=0.02)


def test_bad_outputs_and_biases_are_named():
    m = linear_model()
    m.loose, m.before = pyo.Var(m.t), pyo.Var(m.t)
    m.delay = pyo.Constraint(range(6), rule=lambda m, t: m.before[t + 1] == m.x[1, t])
    m.gain = pyo.Param(initialize=1.0, mutable=True)
    for options, message in [
        ({"outputs": []}, "outputs is empty"),
        ({"outputs": [m.d]}, "'d' in outputs is neither a Var nor an Expression"),
        ({"outputs": [m.loose]}, "The output 'loose' has no value"),
        ({"outputs": [m.before]}, "An output reads 'before'.*list it in states"),
        ({"outputs": None, "biases": [m.u]}, "biases needs outputs"),
        ({"biases": [m.gain]}, "biases names 'gain'"),
        ({"biases": [m.d]}, "biases names 'd'.*add a mutable Param"),
        ({"biases": {m.u: -1}}, "range of the bias on 'u' must be a positive"),
    ]:
        with pytest.raises(ctg.ModelError, match=message):
            linear_problem(m, **options)


def test_plan_that_always_expects_a_change_is_warned_of():
    m = linear_model()
    with pytest.warns(ctg.ModelWarning, match="Beyond the robust horizon 'd' takes its value"):
        linear_problem(m, uncertainty=ctg.Uncertainty([m.d], [0, 0.4]))


def test_batch_refuses_a_list_that_could_be_a_column_or_hold_a_bias():
    m = linear_model()
    controller = full(linear_problem(m, parameters=[m.target], parameter_region=(-1, 1)))
    with pytest.raises(ValueError, match="one for each state, or one set with its biases"):
        controller.batch(np.zeros((2, 2)), [0.1, 0.2])
    moves = controller.batch(np.zeros((3, 2)), [0.1, 0.2, 0.3])
    assert moves[2] == pytest.approx(controller([0, 0], 0.3))
