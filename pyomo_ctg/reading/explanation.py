"""Say how a model was read, in the user's names."""

from __future__ import annotations

import itertools
import textwrap
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pyomo_ctg.errors import briefly, count_text, listing
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.risk import EXPECTATION
from pyomo_ctg.multistage.stage import Row, Symbol
from pyomo_ctg.reading.reader import Reading

_WIDTH = 100
_MOST_NAMES = 12


def summarise(model: StagedModel) -> str:
    """A few lines: the vectors, the class and the size of the tree."""
    convexity, nodes = model.convexity(0), model.node_count
    reason = (
        f" (not provably convex: {listing(convexity.offenders, 3)})" if convexity.offenders else ""
    )
    scenarios = nodes - model.count_nodes(0, model.horizon - 1)
    branching = sum(bool(model.unseen(k).branches.symbols) for k in range(model.robust_horizon))
    lines = {
        "states": ", ".join(model.state_names),
        "inputs": ", ".join(model.input_names) or "none",
        "parameters": ", ".join(briefly(model.parameter_names)) or "none",
        "lifted": ", ".join(briefly(model.argument_names(1)[len(model.state_names) :]))
        or "nothing",
        "class": convexity.name + reason,
        "limits": "hard" if model.penalty is None else f"soft, penalty {model.penalty:g}",
        "horizon": f"{model.horizon} steps, {branching} branching",
        "tree": f"{count_text(nodes)} nodes, {count_text(scenarios)} scenarios",
    }
    if any(row.weight != 1 for stage in model.stages for row in stage.rows):
        lines["limits"] += " or their own"
    if model.sensors is not None:
        lines["outputs"] = ", ".join(model.sensors.names)
    if model.risk != EXPECTATION:
        lines["risk"] = f"{model.risk} at each step"
    if model.repeat is not None:
        lines["repeats"] = _repetition(model.repeat)
    return "Problem\n" + "\n".join(f"  {key:<11}{text}" for key, text in lines.items())


def _repetition(repeat: float) -> str:
    laps = "at the least mean cost" if repeat == 1 else f"each lap costing {repeat:g} of the last"
    return f"for ever, {laps}"


def explain(reading: Reading) -> str:
    model, account = reading.staged, reading.account
    first, second = (stage.as_written for stage in model.stages[:2])
    count, moves = len(model.state_names), set(model.moves)
    stages = [stage.as_written for stage in model.stages]
    rows = [row for stage in stages for row in stage.rows if not row.carries]
    limits = [row for row in rows if not row.is_equality]
    bounded = [
        s
        for stage in stages
        for s in stage.variables
        if s in reading.bounds and np.isfinite([s.lower, s.upper]).any()
    ]
    hard = [
        *(_label(row) for row in limits if not row.soft),
        *(f"the bounds of {s.family}" for s in bounded),
    ]
    hard += [_hard_side(row) for row in limits if row.hard_lower or row.hard_upper]
    left_out = defaultdict(list)
    unbounded = {
        s.bounds_name for s in first.incoming if np.isinf(reading.bounds.get(s, np.inf)).all()
    }
    for name, reason in account.set_aside.items():
        if name not in unbounded:
            left_out[reason].append(name)
    sections = {
        "Steps": [
            f"{model.horizon}, from {model.times[0]} to {model.times[-1]}; the first ends at "
            f"{model.times[1]}"
        ],
        "Repeats": [] if model.repeat is None else [_repetition(model.repeat)],
        "Measured state": [_names(first.incoming[:count])],
        "Held in the model by": [
            f"{state.series}: {account.holders[state].description}"
            for state in first.incoming[:count]
        ],
        "Read by sensors": [] if model.sensors is None else [_joined(model.sensors.names)],
        "Parameters": _parameters(model),
        "The move": [_names(model.moves) or "none: every decision sees its outcome first"],
        "Also decided before the first outcome": [
            _names(s for s in first.variables if s.shared and s not in moves)
        ],
        "Outcomes": list(_outcomes(model)),
        "Risk at each step": [] if model.risk == EXPECTATION else [str(model.risk)],
        "Decided or known after the first outcome": [
            _names(s for s in first.variables if not s.shared)
        ],
        "Lifted into the cost-to-go": [_names(second.arguments[count:]) or "nothing"],
        **{
            f"Soft, at a penalty of {weight * (model.penalty or 0):g}": [
                _joined(_label(row) for row in limits if row.has_slack and row.weight == weight)
            ]
            for weight in sorted({row.weight for row in limits}, reverse=True)
        },
        "Hard": [
            _joined(hard),
            f"the equations {_joined(row.family for row in rows if row.is_equality)}",
        ],
        "Left out": [f"{_joined(names)}: {reason}" for reason, names in left_out.items()],
        "Notes": [*account.notes, *_shifted_cost(model)],
        "Warnings": account.warnings,
    }
    blocks = [
        "\n".join(
            [
                title,
                *(
                    textwrap.fill(
                        line,
                        _WIDTH,
                        initial_indent="  ",
                        subsequent_indent="    ",
                        break_long_words=False,
                    )
                    for line in lines
                    if line
                ),
            ]
        )
        for title, lines in sections.items()
        if any(lines)
    ]
    return "\n".join(blocks)


def _shifted_cost(model: StagedModel) -> Iterable[str]:
    read = {s.name for stage in model.stages for s in model.table.inside(stage.cost)}
    if not read.isdisjoint(model.bias_names):
        yield (
            "the squares in the cost move with the biases, so the outputs rest where they would in "
            "the undisturbed model; that is off their setpoints if an input's square pulls on them"
        )


def _joined(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    rest = len(distinct) - _MOST_NAMES
    return ", ".join(distinct[:_MOST_NAMES]) + (f" and {rest} more" if rest > 0 else "")


def _names(symbols: Iterable[Symbol]) -> str:
    return _joined(symbol.name for symbol in symbols)


def _label(row: Row) -> str:
    return row.family if row.variable is None else f"the bounds of {row.variable.family}"


def _hard_side(row: Row) -> str:
    return (
        f"the {'lower' if row.hard_lower else 'upper'} side of {_label(row)}"
        if row.has_slack
        else _label(row)
    )


def _parameters(model: StagedModel) -> list[str]:
    symbols = model.stages[0].incoming[len(model.state_names) :]
    lines = [_parameter(model, symbol) for symbol in symbols]
    for own in reversed(model.loop.forecasts):
        span = f"from {own.labels[0]} to {own.labels[-1]}"
        lines[own.entries] = [f"{own.name}: a forecast of {len(own)} values, {span}"]
    return lines


def _parameter(model: StagedModel, symbol: Symbol) -> str:
    reach = (
        "reaches the tail" if symbol in model.stages[1].incoming else "acts in the first step only"
    )
    if symbol.name in model.bias_names:
        size = model.parameter_region.part([symbol.name]).upper[0]
        return f"{symbol.name}: is estimated, and learned from {-size:.3g} to {size:.3g}"
    if symbol in model.disturbance.measured:
        return f"{symbol.name}: is this step's outcome, measured before the move"
    if symbol in model.disturbance.told_past:
        return f"{symbol.name}: is an earlier outcome, from which the next ones are predicted"
    held = model.loop.history.get(symbol)
    return f"{symbol.name}: {reach}" + (
        "" if held is None else f", and is an earlier value of {held[0]}"
    )


def _outcomes(model: StagedModel) -> Iterable[str]:
    def kind(step: int) -> tuple[int, str]:
        branches = model.unseen(step).branches
        return len(branches), _joined(symbol.series for symbol in branches.symbols)

    for (count, names), run in itertools.groupby(range(model.horizon), kind):
        steps = list(run)
        span = f"from {model.times[steps[0]]} to {model.times[steps[-1] + 1]}"
        yield (
            f"{span}: each step has {count} branches of {names}"
            if names
            else f"{span}: no branching"
        )
