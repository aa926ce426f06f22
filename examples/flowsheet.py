"""A dynamic IDAES flowsheet under one-step control: two heated saponification reactors in series.

The heat duty of the first reactor keeps the second as hot as its limit allows, while the feed's
temperature is uncertain. A run of hot feed cannot be cooled away, so the controller must hold back
well before the limit, which neither nominal MPC nor the quadratic alone does. No IDAES binaries are
needed.

    python examples/flowsheet.py [--quick]
"""

import argparse
import logging
import warnings

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  # registers the solver
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR
from pyomo.network import Arc

import pyomo_ctg as ctg

SOLUTES = ("NaOH", "EthylAcetate", "SodiumAcetate", "Ethanol")
FEED = {
    "H2O": 55388.0,
    "NaOH": 100.0,
    "EthylAcetate": 100.0,
    "SodiumAcetate": 1e-3,
    "Ethanol": 1e-3,
}
VOLUME, FLOW, MOST_DUTY = 1.5e-3, 1e-3, 2e4
FEED_TEMPERATURE, FEED_SWING = 303.15, 3.0
SETPOINT, MOST_TEMPERATURE = 306.0, 306.3


def build_flowsheet(steps=6):
    """An ordinary IDAES model with a tracking objective. It knows nothing of pyomo_ctg."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, steps], time_units=pyo.units.s)
    fs.water = SaponificationParameterBlock()
    fs.reaction = SaponificationReactionParameterBlock(property_package=fs.water)
    options = {"has_heat_transfer": True, "has_heat_of_reaction": True, "has_holdup": True}
    fs.first, fs.second = (
        CSTR(property_package=fs.water, reaction_package=fs.reaction, **options) for _ in range(2)
    )
    fs.pipe = Arc(source=fs.first.outlet, destination=fs.second.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps, wrt=fs.time)

    inlet = fs.first.inlet
    inlet.flow_vol.fix(FLOW)
    inlet.temperature.fix(FEED_TEMPERATURE)
    inlet.pressure.fix(101325.0)
    for name, concentration in FEED.items():
        inlet.conc_mol_comp[:, name].fix(concentration)
    for reactor in (fs.first, fs.second):
        reactor.volume.fix(VOLUME)
        reactor.heat_duty.fix(0.0)
        reactor.outlet.flow_vol[0].fix(FLOW)  # nothing else sets it at the start
        reactor.control_volume.energy_accumulation[0, :].fix(0.0)
        for name in SOLUTES:
            reactor.control_volume.material_accumulation[0, "Liq", name].fix(0.0)
    fs.first.heat_duty[:].fix(4e3)
    for port in (fs.first.outlet, fs.second.inlet, fs.second.outlet):
        port.flow_vol[:].set_value(FLOW)
        port.temperature[:].set_value(FEED_TEMPERATURE)
        for name, concentration in FEED.items():
            port.conc_mol_comp[:, name].set_value(max(concentration, 50.0))
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))  # the steady state

    duty, temperature = fs.first.heat_duty, fs.second.outlet.temperature
    for t in list(fs.time)[1:]:
        duty[t].unfix()
        duty[t].bounds = 0, MOST_DUTY
        temperature[t].setub(MOST_TEMPERATURE)
    m.cost = pyo.Objective(
        expr=sum(
            (temperature[t] - SETPOINT) ** 2 + (duty[t] / 1e4 - 1) ** 2 for t in list(fs.time)[1:]
        )
    )
    return m


def build_problem(m, robust_horizon=2, **options):
    """The states are what is measured. The holdups follow from them, and need not be listed."""
    states, spreads = [], []
    for outlet in (m.fs.first.outlet, m.fs.second.outlet):
        states += [outlet.conc_mol_comp[:, name] for name in SOLUTES]
        states.append(outlet.temperature[:])
        spreads += [0.1 * outlet.conc_mol_comp[0, name].value for name in SOLUTES]
        spreads.append(1.0)
    steady = [next(iter(state)).value for state in states]
    swings = [FEED_TEMPERATURE + change for change in (-FEED_SWING, 0, FEED_SWING)]
    options.setdefault("uncertainty", ctg.Uncertainty([m.fs.first.inlet.temperature], swings))
    return ctg.Problem(
        m,
        time=m.fs.time,
        states=states,
        inputs=[m.fs.first.heat_duty],
        robust_horizon=robust_horizon,
        region=([x - s for x, s in zip(steady, spreads)], [x + s for x, s in zip(steady, spreads)]),
        **options,
    )


def main(quick=False):
    logging.getLogger("idaes").setLevel(logging.ERROR)
    problem = build_problem(build_flowsheet(4 if quick else 8))
    print(problem)
    options = {"budget": 48, "validation": 0} if quick else {"budget": 200, "validation": 20}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tail is not provably convex")  # the kinetics are not
        cost_to_go = ctg.learn(problem, **options)
    print(cost_to_go)
    comparison = ctg.evaluation.compare(
        problem, cost_to_go, states=6 if quick else 20, steps=3 if quick else 5
    )
    print(comparison)
    return comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short horizon and few labels")
    main(parser.parse_args().quick)
