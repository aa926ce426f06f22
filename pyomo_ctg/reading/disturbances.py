"""Write seasons, memory and measured outcomes into the finished stages.

The passes know none of these. They read the model with plain branches at every step, and what they
find is verified against the model itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyomo.core.util import quicksum

from pyomo_ctg.errors import ModelError, listing, whole_number
from pyomo_ctg.multistage.disturbance import Autoregression, Disturbance
from pyomo_ctg.multistage.editing import across, definition, edited, renamed, with_equations
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.stage import Branches, Role, Stage, Symbol
from pyomo_ctg.multistage.steps import with_outcome_given
from pyomo_ctg.reading.flat import Account
from pyomo_ctg.reading.source import Request, SourceModel
from pyomo_ctg.reading.uncertainty import Uncertainty


def plain_request(request: Request) -> Request:
    """With outcomes in every step, if a value may be measured or remembered in any."""
    given = [own for own in request.outcomes() if own is not None]
    if not any(own.measured or own.fitted for own in given) or any(own.hold for own in given):
        return request
    uncertainty = request.uncertainty
    if not isinstance(uncertainty, Uncertainty):
        source = SourceModel(request)
        listed, members = request.outcomes(), {tuple(map(id, m)) for m in source.uncertain if m}
        if len(members) == 1:
            listed += [None] * (source.index()[0].timeline.horizon - len(listed))
            uncertainty = [own or given[0] for own in listed]
    return replace(request, uncertainty=uncertainty, robust_horizon=None)


def with_history(problem: StagedModel, request: Request, account: Account) -> StagedModel:
    """The model whose outcomes follow what was fitted to history, and that branches as asked."""
    by_step = _by_step(problem, request)
    fitted = {own.fitted for own in by_step if own is not None and own.fitted}
    if len(fitted) > 1 or (fitted and any(own and not own.fitted for own in by_step)):
        raise ModelError(
            "uncertainty lists an Uncertainty from data beside another one. Pass it alone, and "
            "give it a period if its values differ from step to step."
        )
    if fitted:
        (fit,), uncertainty = fitted, next(filter(None, by_step))
        series = problem.uncertain_names
        order = uncertainty.columns_for(series)
        written, problem = problem, _with_process(problem, series, fit.process.of_members(order))
        if (
            fit.process.lags
            and problem.convexity(1).offenders
            and not written.convexity(1).offenders
        ):
            account.warn_of(
                f"{listing(series)} multiplies a variable, so a cost-to-go would not be convex in "
                "its earlier values. Its memory is left out. Pass lags=0 to from_data to agree."
            )
            problem = _with_process(written, series, fit.forgetful.of_members(order))
    elif not any(own and own.measured for own in by_step):
        return problem
    robust = problem.horizon if request.robust_horizon is None else request.robust_horizon
    robust = whole_number(robust, "robust_horizon", 0, problem.horizon)
    stages = [
        stage if own and k < robust else stage.nominal()
        for k, (stage, own) in enumerate(zip(problem.stages, [*by_step, None]))
    ]
    branching = min(robust, problem.robust_horizon)
    return replace(problem.with_stages(stages), robust_horizon=branching)


def _by_step(problem: StagedModel, request: Request) -> list[Uncertainty | None]:
    if isinstance(request.uncertainty, Uncertainty):
        return [request.uncertainty] * problem.horizon
    return request.outcomes() + [None] * (problem.horizon - len(request.outcomes()))


def _with_process(
    problem: StagedModel, series: tuple[str, ...], process: Autoregression
) -> StagedModel:
    if any(len(stage.branches.symbols) < len(series) for stage in problem.stages[:-1]):
        raise ModelError(
            f"The history has a row for each step, but {listing(series)} does not take a new value "
            "in every step. Name the whole component, and index it by step or not at all."
        )
    table, names, values = problem.table, dict[Symbol, Symbol](), dict[Symbol, Symbol]()
    usual = process.usual_past(0)
    past = [
        [
            table.add(_parameter(f"{name} (lag {lag + 1})", usual[lag, i]))
            for lag in range(process.lags)
            for i, name in enumerate(series)
        ]
    ]
    stages = []
    for step, stage in enumerate(problem.stages[:-1]):
        phase = step % process.period
        means = process.means[phase].tolist()
        by_series = {s.series: s for s in stage.branches.symbols}
        written = [by_series[name] for name in series]
        outcomes = [table.add(replace(s, value=mean)) for s, mean in zip(written, means)]
        branches = Branches(outcomes, process.branches[phase])
        stage = replace(stage, branches=branches, weights=process.weights[phase].tolist())
        if process.lags:
            stage, following = _with_memory(problem, stage, step, process, past[-1])
            past.append(following)
            values |= zip(outcomes, following)
        names |= zip(written, past[-1] if process.lags else outcomes)
        stages.append(stage)
    stages = [renamed(stage, table, names) for stage in (*stages, problem.stages[-1])]
    box = Box(
        tuple(s.name for s in past[0]), *np.tile([process.lower, process.upper], process.lags)
    )
    units = problem.units.within(Box(series, process.lower, process.upper) if process.lags else box)
    spans = {s.series: units.spans[series[i % len(series)]] for i, s in enumerate(past[0])}
    loop, filled = problem.loop, {old: new.placeholder for old, new in names.items()}
    seasonal = [name for name in series if process.period > 1]
    return replace(
        problem.with_stages(across(stages, dict(enumerate(past)))),
        disturbance=Disturbance(series, (), process, past, values),
        parameter_region=problem.parameter_region + box,
        units=replace(units, spans={**units.spans, **spans}),
        loop=replace(
            loop,
            cost=table.fill(loop.cost, filled),
            slots={names.get(symbol, symbol): slot for symbol, slot in loop.slots.items()},
            varying=list(dict.fromkeys([*loop.varying, *seasonal])),
        ),
    )


def _parameter(name: str, value: float) -> Symbol:
    return Symbol(name, (("disturbance", (name,)),), Role.PARAMETER, name, value=float(value))


def _with_memory(
    problem: StagedModel, stage: Stage, step: int, process: Autoregression, past: Sequence[Symbol]
) -> tuple[Stage, list[Symbol]]:
    """With a variable for each value that the next step remembers. This step's come first."""
    table, outcomes = problem.table, stage.branches.symbols
    gains = np.hstack(list(process.gains[step % process.period])).tolist()
    deviations = [s.placeholder - float(m) for s, m in zip(past, process.usual_past(step).ravel())]
    values = [
        outcome.placeholder + quicksum(a * d for a, d in zip(row, deviations) if a)
        for outcome, row in zip(outcomes, gains)
    ]
    values += [symbol.placeholder for symbol in past[: -len(outcomes)]]
    following = []
    for i, usual in enumerate(process.usual_past(step + 1).ravel().tolist()):
        lag, series = i // len(outcomes), outcomes[i % len(outcomes)].series
        name = f"{series} of step {step - lag}"
        path = (("memory", (series, step, lag)),)
        following.append(table.add(Symbol(name, path, Role.OTHER, series, value=usual, step=step)))
    rows = [definition(symbol, value, table) for symbol, value in zip(following, values)]
    return with_equations(stage, following, rows), following


def with_measurements(problem: StagedModel, request: Request) -> StagedModel:
    """The model whose measured steps decide after their outcome, the first being given its own."""
    is_measured = [bool(own and own.measured) for own in _by_step(problem, request)]
    if not any(is_measured):
        return problem
    if any(own and not own.measured for own in request.outcomes()):
        raise ModelError(
            "uncertainty lists some steps as measured and others not. Give measured=True to all of "
            "them, or to none."
        )
    series, table = problem.uncertain_names, problem.table
    first = {symbol.series: symbol.value or 0.0 for symbol in problem.stages[0].branches.symbols}
    lower, upper = _range(problem, series)
    measured = [
        table.add(_parameter(name, first.get(name, middle)))
        for name, middle in zip(series, (lower + upper) / 2)
    ]
    disturbance = replace(problem.disturbance, series=series, measured=measured)
    stages = [edited(own, lambda s: replace(s, is_measured=True)) for own in problem.stages[:-1]]
    problem = replace(problem, disturbance=disturbance)

    count, opening = len(problem.state_names), stages[0]
    plain = [s for s in opening.incoming[count:] if s not in disturbance.past[0]]
    place = len(plain) - len(problem.bias_names)
    parameters = [*plain[:place], *measured, *disturbance.told_past, *plain[place:]]
    stages[0] = replace(
        with_outcome_given(problem, opening, measured),
        incoming=[*opening.incoming[:count], *parameters],
    )
    given = {s: measured[series.index(s.series)] for s in opening.branches.symbols}
    loop, box = problem.loop, Box(series, lower, upper)
    return replace(
        problem.with_stages([*stages, problem.stages[-1]]),
        opening=opening,
        parameter_region=(problem.parameter_region + box).part([s.name for s in parameters]),
        units=problem.units.within(box),
        loop=replace(
            loop,
            cost=table.fill(loop.cost, {old: new.placeholder for old, new in given.items()}),
            slots={
                **loop.slots,
                **{new: loop.slots[s] for s, new in given.items() if s in loop.slots},
            },
        ),
    )


def _range(problem: StagedModel, series: Sequence[str]) -> np.ndarray:
    if (process := problem.disturbance.process) is not None:
        return np.array([process.lower, process.upper])
    values: dict[str, list[float]] = {name: [] for name in series}
    for branches in (stage.branches for stage in problem.stages):
        for symbol, column in zip(branches.symbols, branches.values.T):
            values[symbol.series] += column.tolist()
    return np.array([[min(own), max(own)] for own in values.values()]).T
