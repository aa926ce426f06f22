"""Close the horizon into a cycle, so that its last step hands on all that its first one takes."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.multistage.editing import across, with_costs
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.stage import Stage, Symbol
from pyomo_ctg.multistage.steps import slot_of, state_costs
from pyomo_ctg.reading.flat import Account
from pyomo_ctg.reading.source import Request


def closed(problem: StagedModel, request: Request, account: Account) -> StagedModel:
    """The whole objective is paid in each lap, so the terminal cost joins the last step's."""
    _refuse_what_cannot_repeat(problem, request)
    *steps, end = problem.stages
    _warn_of_a_cost_paid_twice(problem, account)
    count, past = len(problem.state_names), problem.disturbance.past
    remembered = dict(zip(past[0], past[-1]))
    closing = [
        remembered.get(symbol) or _a_lap_later(problem, symbol)
        for symbol in steps[0].incoming[count:]
    ]
    further = defaultdict(list)
    for symbol in closing:
        for step in range(max(symbol.step + 1, 0), problem.horizon):
            further[step].append(symbol)
    steps = across(steps, {step: own for step, own in further.items() if step})
    outgoing = [*end.incoming[:count], *closing]
    steps[-1] = replace(with_costs(steps[-1], end.cost), outgoing=outgoing)
    account.notes.append(
        "the last step leads to the first again, and the whole objective is paid in each lap"
    )
    closed = problem.with_stages([*steps, Stage(incoming=outgoing)])
    return replace(closed, repeat=request.repeat, loop=replace(problem.loop, varying=[]))


def _a_lap_later(problem: StagedModel, parameter: Symbol) -> Symbol:
    """What a parameter holds in the next lap: itself, unless it is an earlier value."""
    if parameter not in problem.loop.history:
        return parameter
    series, position = problem.loop.history[parameter]
    wanted = series, position + problem.horizon * problem.loop.points
    known = (
        s for own in problem.stages for s in (*own.incoming, *own.variables, *own.branches.symbols)
    )
    found = next((symbol for symbol in known if slot_of(problem, symbol) == wanted), None)
    if found is None:
        raise ModelError(
            f"'{parameter.name}' is an earlier value of '{series}', but the last step has no such "
            "value to hand on to the next lap. Make it a state."
        )
    return found


def _refuse_what_cannot_repeat(problem: StagedModel, request: Request) -> None:
    loop, process = problem.loop, problem.disturbance.process
    faults = {
        f"Every step of a cycle branches, so robust_horizon={request.robust_horizon} has no "
        "meaning with repeat. Leave it out.": request.robust_horizon not in (None, problem.horizon),
        f"The forecast {listing(own.name for own in loop.forecasts)} cannot repeat, since it is "
        "new at every step. Leave it in the model as data, or describe it by "
        "Uncertainty.from_data.": loop.forecasts,
        f"The model has constants for the earlier values of {listing(loop.unknown_past)}, so a lap "
        "cannot hand those on to the next. Give each a mutable Param of its own, and list them as "
        "parameters.": loop.unknown_past,
        f"{listing(loop.unmeasured)} follows from its own past but is not a state, so a lap cannot "
        "hand it on to the next. Add it to states.": loop.unmeasured,
        f"The horizon has {problem.horizon} steps, but the history's period is "
        f"{process and process.period}. To repeat, the horizon must be a whole number of "
        "periods.": process and problem.horizon % process.period,
    }
    for message in (message for message, is_found in faults.items() if is_found):
        raise ModelError(message)


def _warn_of_a_cost_paid_twice(problem: StagedModel, account: Account) -> None:
    def priced(stage: Stage) -> set[str]:
        return {symbol.series for own in state_costs(problem, stage).values() for symbol in own}

    if twice := priced(problem.stages[0]) & priced(problem.stages[-1]):
        account.warn_of(
            f"{listing(sorted(twice))} has a cost at both the first and the last time, which are "
            "the same moment when the horizon repeats. Both are paid. Leave out one of them, and "
            "any terminal cost, unless that is meant."
        )
