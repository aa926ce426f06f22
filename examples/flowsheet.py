"""A dynamic IDAES flowsheet under one-step control: two heated saponification reactors in series.

The heat duty of the first reactor holds the temperature of the second, while the temperature of
the feed is uncertain. No IDAES binaries are needed.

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
VOLUME, FLOW, FEED_TEMPERATURE, SETPOINT, MOST_DUTY = 1.5e-3, 1e-3, 303.15, 306.0, 2e4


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
    fs.first.heat_duty[:].fix(1e4)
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
    m.cost = pyo.Objective(
        expr=sum(
            (temperature[t] - SETPOINT) ** 2 + (duty[t] / 1e4 - 1) ** 2 for t in list(fs.time)[1:]
        )
    )
    return m


def build_problem(m, robust_horizon=3):
    # The water holdup is pinned by the property package, so it cannot be a state.
    states, spreads = [], []
    for volume in (m.fs.first.control_volume, m.fs.second.control_volume):
        states += [volume.material_holdup[:, "Liq", name] for name in SOLUTES]
        states.append(volume.energy_holdup[:, "Liq"])
        spreads += [0.1 * volume.material_holdup[0, "Liq", name].value for name in SOLUTES]
        spreads.append(2.0 * VOLUME * 55388 * 75.327)  # two kelvin
    steady = [next(iter(state)).value for state in states]
    feed = m.fs.first.inlet.temperature
    return ctg.Problem(
        m,
        time=m.fs.time,
        states=states,
        inputs=[m.fs.first.heat_duty],
        uncertainty=ctg.Uncertainty(
            [feed], [FEED_TEMPERATURE + change for change in (-1.5, 0, 1.5)]
        ),
        robust_horizon=robust_horizon,
        region=([x - s for x, s in zip(steady, spreads)], [x + s for x, s in zip(steady, spreads)]),
    )


def main(quick=False):
    logging.getLogger("idaes").setLevel(logging.ERROR)
    problem = (
        build_problem(build_flowsheet(4), 2) if quick else build_problem(build_flowsheet(6), 4)
    )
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
