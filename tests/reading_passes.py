"""Run the reader's passes one at a time."""

import dataclasses

from pyomo_ctg.reading import reader
from pyomo_ctg.reading.source import Request, SourceModel


def flat_model(m, uncertainty=None, **options):
    """Of a model that calls its time t, its state x and its input u, before any pass."""
    named = {"model": m, "time": m.t, "states": [m.x], "inputs": [m.u], "uncertainty": uncertainty}
    unset = dict.fromkeys(["robust_horizon", "region", "parameter_region", "sample_points"])
    empty = dict.fromkeys(["parameters", "here_and_now", "wait_and_see", "initial"], ())
    return reader.flatten(
        SourceModel(Request(**named | unset | empty | {"penalty": 1e4} | options))
    )


def needed_by(own):
    """The passes that one needs, directly or through others, and none besides."""
    needs, found = own.needs, []
    for other in reversed(reader.PASSES):
        if other.finds & needs:
            needs, found = needs | other.needs, [other, *found]
    return found


def before(own, m, *arguments, **options):
    return reader.run_passes(flat_model(m, *arguments, **options), needed_by(own))


def after(own, m, *arguments, **options):
    return reader.run_passes(before(own, m, *arguments, **options), [own])


def replace_pass(monkeypatch, own, edit):
    passes = [dataclasses.replace(p, edit=edit) if p is own else p for p in reader.PASSES]
    monkeypatch.setattr(reader, "PASSES", passes)


def names(items):
    return [item.name for item in items]


def symbol(flat, name):
    (found,) = (s for s in flat.table.symbols if s.name == name)
    return found


def row(flat, name):
    (found,) = (r for r in flat.rows if r.name == name)
    return found


def steps(flat, series):
    """The step of each of its values, in the order of time."""
    own = [s for s in flat.table.symbols if s.series == series]
    return [s.step for s in sorted(own, key=lambda s: s.time)]


def slopes(flat, expression):
    return {s.name: slope for s, slope in flat.table.slopes(expression).items()}


def solved_for(flat, equation, name):
    """The linear equation as ``name = ...``, with the constant under the key 1."""
    terms = slopes(flat, equation.body)
    terms[1] = flat.table.evaluate(
        equation.body - equation.upper, dict.fromkeys(equation.symbols, 0)
    )
    own = terms.pop(name)
    return {key: -slope / own for key, slope in terms.items() if slope}


def value(flat, expression, point):
    return flat.table.evaluate(expression, {symbol(flat, name): v for name, v in point.items()})
