"""Ten dynamic models that come with Pyomo and IDAES: how many are read right at the first try?

Each is imported as it is, and gets only what any user must add: a grid, free and bounded inputs,
and a tracking cost if it has no cost. The calls were written before any was run, so do not tune
them. Only the first move is compared, and nothing is uncertain, so a wrong split into steps would
not show here. Needs IDAES, and Ipopt on the PATH.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from idaes.apps.caprese.examples import cstr_model
from idaes.apps.caprese.tests import test_simple_model
from idaes.core.util.tests import test_pid_initialization
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.contrib.incidence_analysis.tests.models_for_testing import make_dynamic_model
from pyomo.contrib.mpc.examples.cstr.model import create_instance
from pyomo.contrib.mpc.modeling.constraints import get_piecewise_constant_constraints
from pyomo.contrib.pynumero.examples import nlp_interface_2, sqp
from pyomo.contrib.sensitivity_toolbox.examples import HIV_Transmission, feedbackController
from pyomo.dae.flatten import slice_component_along_sets

import pyomo_ctg as ctg

TOLERANCE = 1e-3  # of the input's range


@dataclass
class Case:
    model: pyo.Block
    time: pyo.Set
    states: list
    inputs: list
    region: tuple
    # What must be unfixed or deactivated before the states can be fixed by hand.
    holders: tuple = ()
    # Under an implicit scheme, the first input that acts is the one at the second time.
    move_at: int = 2


def free(variable, lower, upper):
    variable.unfix()
    variable.setlb(lower)
    variable.setub(upper)


def hold(m, time, inputs):
    m.held, m.hold = get_piecewise_constant_constraints(inputs, time, time.get_finite_elements())


def track(m, time, *terms):
    m.tracking = pyo.Objective(expr=sum(w * (v[t] - to) ** 2 for v, to, w in terms for t in time))


def enzyme_case(m, more_states=(), more_lower=(), more_upper=(), more_holders=()):
    """The two IDAES flowsheets share a reactor, whose holdups are fixed but are not measured."""
    time, tank = m.fs.time, m.fs.cstr.control_volume
    enzyme, substrate = m.fs.mixer.E_inlet.flow_vol, m.fs.mixer.S_inlet.flow_vol
    free(enzyme, 0.01, 1)
    free(substrate, 0.5, 5)
    product = pyo.Reference(tank.properties_out[:].conc_mol["P"])
    track(m, time, (product, 0.4, 10), (enzyme, 0.1, 1), (substrate, 2.1, 0.1))
    states = [tank.properties_out[:].conc_mol[j] for j in "SECP"]
    states += [tank.properties_out[:].temperature, *more_states]
    region = [0, 0, 0, 0, 295, *more_lower], [12, 0.5, 0.5, 0.5, 315, *more_upper]
    holders = [tank.material_holdup[0, "aq", j] for j in "SECP"]
    holders += [tank.energy_holdup[0, "aq"], *more_holders]
    return Case(m, time, states, [enzyme, substrate], region, holders)


def enzyme_cstr():
    case = enzyme_case(cstr_model.make_model(horizon=2, ntfe=4, ntcp=2, bounds=True))
    hold(case.model, case.time, case.inputs)
    return case


def cstr_under_pid():
    m = test_pid_initialization.make_model(horizon=0.4, ntfe=4, ntcp=1)
    states = m.fs.cstr.volume, m.fs.pid.mv_integral_component
    # The first outflow is fixed, and the integral term starts at whatever gives that flow.
    return enzyme_case(m, states, (0.9, 2), (1.1, 2.5), [m.fs.cstr.outlet.flow_vol[0]])


def mpc_cstr():
    m = create_instance(horizon=4, ntfe=4)
    free(m.flow_in, 0, 5)
    m.flow_in[0].fix()  # as in the example's own controller
    track(m, m.time, (pyo.Reference(m.conc[:, "A"]), 2, 1), (m.flow_in, 1, 0.1))
    return Case(m, m.time, [m.conc], [m.flow_in], ([0, 0], [5, 5]))


def simple_cstr():
    m = test_simple_model.make_model(horizon=2, nfe=4)
    free(m.flow_in, 0, 5)
    hold(m, m.time, [m.flow_in])
    track(m, m.time, (pyo.Reference(m.conc[:, "B"]), 2, 1), (m.flow_in, 1, 0.1))
    return Case(m, m.time, [m.conc], [m.flow_in], ([0, 0], [5, 5]))


def tank():
    m = make_dynamic_model()
    free(m.flow_in, 0, 2)
    track(m, m.time, (m.height, 2, 1), (m.flow_in, 0.7, 0.1))
    return Case(m, m.time, [m.height], [m.flow_in], ([0.5], [3]))


def batch_reactor():
    # The example's data file is not installed with it.
    data = {"CA0": 5, "CB0": 0, "CA_bounds": (1, 5), "T_bounds": (300, 700), "t_range": (0, 1)}
    data |= {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}
    data["control_points"] = dict.fromkeys((0, 0.25, 0.5, 0.75, 1), 300)
    m = ReactorExperiment(data, nfe=4, ncp=3).get_labeled_model()
    free(m.T, 300, 700)
    track(m, m.t, (m.CB, 2, 1), (m.T, 350, 1e-4))
    # Its balance has no solution unless B starts at zero. It holds each temperature forwards.
    return Case(m, m.t, [m.CA, m.CB], [m.T], ([1, 0], [5, 0]), move_at=1)


def feedback():
    m = feedbackController.create_model()
    feedbackController.initialize_model(m, 5)
    return Case(m, m.t, [m.x, m.F], [m.u], ([0, 0], [6, 1]))


def hiv():
    m = HIV_Transmission.create_model()
    HIV_Transmission.initialize_model(m, 10, 5, 1)
    upper = [40000, 10000, 15000, 5000, 15000, 5000, 6000, 5000, 1]
    return Case(m, m.t, [m.yy, m.L], [m.vp, m.vt], ([0] * 9, upper))


def van_der_pol():
    m = nlp_interface_2.create_problem(0, 4)
    grid = pyo.TransformationFactory("dae.collocation")
    grid.apply_to(m, nfe=4, ncp=3)
    grid.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    m.u.setlb(-1)
    return Case(m, m.t, [m.x], [m.u], ([-1, -1], [1, 1]), [m.init_conditions])


def burgers():
    m = sqp.build_burgers_model(nfe_x=5, nfe_t=4)
    free(m.u, -2, 2)
    # Both ends of the profile are held at zero.
    return Case(m, m.t, [m.y], [m.u], ([0] * 6, [0, 1, 1, 1, 1, 0]), [m.lower_t_bound])


def burgers_as_told():
    """With the states that its refusal lists. This is a second try, so it is not counted."""
    case = burgers()
    case.states = [case.model.y[x, :] for x in (0.2, 0.4, 0.6, 0.8)]
    case.region = [0] * 4, [1] * 4
    return case


CASES = [enzyme_cstr, cstr_under_pid, mpc_cstr, simple_cstr, tank]
CASES += [batch_reactor, feedback, hiv, van_der_pol, burgers]
SECOND_TRIES = {burgers: burgers_as_told}


def members(keys, time, position):
    """The scalar variables at one time, in the order that the manual gives for a vector."""
    slices = []
    for key in keys:
        whole = isinstance(key, pyo.Var) and key.dim() > 1
        slices += [s for _, s in slice_component_along_sets(key, (time,))] if whole else [key]
    return [pyo.Reference(s)[time.at(position)] for s in slices]


def by_hand(build, state=None):
    """The state, the move and the inputs' ranges, from a fresh copy that Ipopt alone solves."""
    case = build()
    states = members(case.states, case.time, 1)
    if state is not None:
        for holder in case.holders:
            holder.unfix() if holder.ctype is pyo.Var else holder.deactivate()
        for variable, value in zip(states, state):
            variable.fix(value)
    elif not case.holders:
        # Two of the models only give their first state a value, and leave it free.
        for variable in states:
            variable.fix()
    # Ipopt starts at zero where there is no value, and cannot solve the enzyme reactor from there.
    for variable in case.model.component_data_objects(pyo.Var):
        if variable.value is None:
            variable.set_value(1, skip_validation=True)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(case.model))
    move = members(case.inputs, case.time, case.move_at)
    values = np.array([[u.value, u.ub - u.lb] for u in move])
    return [x.value for x in states], *values.T


def attempt(build):
    """The outcome, and the error or the messages behind it."""
    case = build()
    lower, upper = np.array(case.region)
    answers = by_hand(build), by_hand(build, lower + 0.6 * (upper - lower))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ctg.ModelWarning)
        try:
            problem = ctg.Problem(
                case.model, case.time, case.states, case.inputs, region=case.region
            )
            problem.verify()
            controller = ctg.Controller(ctg.tree_model(problem))
            error = max(np.max(abs(controller(x) - move) / span) for x, move, span in answers)
        except Exception as failure:  # A crash is a result too, and must not end the count.
            outcome = "refused" if isinstance(failure, ctg.ModelError) else "failed loudly"
            return outcome, f"{type(failure).__name__}: {failure}"
    notes = " | ".join([f"{100 * error:.4f} %", *dict.fromkeys(str(w.message) for w in caught)])
    if error <= TOLERANCE:
        return "right, with a warning" if caught else "right", notes
    return "wrong, with a warning" if caught else "wrong in silence", notes


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    right = 0
    for build in CASES:
        outcome, notes = attempt(build)
        right += outcome.startswith("right")
        if outcome == "refused" and build in SECOND_TRIES:
            again, more = attempt(SECOND_TRIES[build])
            outcome = "told" if again.startswith("right") else outcome
            notes += f" Then {again}: {more}"
        print(f"{build.__name__:16}{outcome:23}{notes}", flush=True)
    print(f"{right} of {len(CASES)} were right at the first try")
