"""Make a changed copy of a stage. Stages are shared, so none is changed in place."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from pyomo_ctg.multistage.stage import Implied, Role, Row, Stage, Symbol, SymbolTable
from pyomo_ctg.types import Expression


def edited(stage: Stage, edit: Callable[[Stage], Stage]) -> Stage:
    """With the same edit in the copy that has its absolute values."""
    return replace(edit(stage), with_abs=stage.with_abs and edit(stage.with_abs))


def renamed(stage: Stage, table: SymbolTable, names: Mapping[Symbol, Symbol]) -> Stage:
    """With other symbols in its rows, its cost and what crosses its cuts."""
    values = {old: new.placeholder for old, new in names.items()}

    def symbols(own: Iterable[Symbol]) -> list[Symbol]:
        return [names.get(symbol, symbol) for symbol in own]

    def rows(own: Iterable[Row]) -> list[Row]:
        return [
            row
            if names.keys().isdisjoint(row.symbols)
            else replace(row, body=table.fill(row.body, values), symbols=symbols(row.symbols))
            for row in own
        ]

    def edit(own: Stage) -> Stage:
        return replace(
            own,
            incoming=symbols(own.incoming),
            outgoing=symbols(own.outgoing),
            rows=rows(own.rows),
            cost=table.fill(own.cost, values),
            implied=Implied(own.implied.variables, rows(own.implied.rows)),
        )

    return edited(stage, edit) if names else stage


def discounted(stage: Stage, factor: float) -> Stage:
    """With its cost and the price of its slacks multiplied."""

    def edit(own: Stage) -> Stage:
        rows = [replace(row, weight=factor * row.weight) if row.soft else row for row in own.rows]
        return replace(own, cost=factor * own.cost, rows=rows)

    return stage if factor == 1 else edited(stage, edit)


def with_costs(stage: Stage, cost: Expression) -> Stage:
    return edited(stage, lambda own: replace(own, cost=own.cost + cost))


def with_equations(stage: Stage, variables: Sequence[Symbol], rows: Sequence[Row]) -> Stage:
    return edited(
        stage,
        lambda own: replace(own, variables=[*own.variables, *variables], rows=[*own.rows, *rows]),
    )


def definition(symbol: Symbol, value: Expression, table: SymbolTable) -> Row:
    """The equation that gives a variable its value."""
    *above, (name, index) = symbol.path
    body, path = symbol.placeholder - value, (*above, (f"{name}_equation", index))
    return Row(symbol.name, path, body, table.inside(body), 0.0, 0.0, variable=symbol)


def crossing(symbols: Sequence[Symbol], further: Iterable[Symbol]) -> list[Symbol]:
    """What crosses a cut, with further symbols. Parameters stay last."""
    joined = dict.fromkeys([*symbols, *further])
    return sorted(joined, key=lambda symbol: symbol.role is Role.PARAMETER)


def across(stages: Sequence[Stage], further: Mapping[int, Sequence[Symbol]]) -> list[Stage]:
    """With further symbols that enter some stages after the first."""
    incoming = [crossing(s.incoming, further.get(k, ())) for k, s in enumerate(stages)]
    return [
        replace(stage, incoming=own, outgoing=following)
        for stage, own, following in zip(stages, incoming, [*incoming[1:], []])
    ]
