"""What the later steps of a horizon add to an export."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.io.c.text import in_comment
from pyomo_ctg.io.c.translation import shape_of, table, translate
from pyomo_ctg.solvers.compiled.binding import Machine

_OUTCOME_BYTES = 16  # of the ints that the templates add to a workspace


@dataclass(frozen=True)
class Steps:
    """The first two have an entry for each step, and the others one for each stored case."""

    machines: Sequence[Machine]
    parameters: Sequence[tuple[str, ...]]
    repeats: bool
    test_steps: np.ndarray
    test_arguments: np.ndarray
    test_moves: np.ndarray


def steps_fields(
    steps: Steps,
    fields: dict[str, str],
    tolerances: np.ndarray,
    fill: Callable[[str, dict[str, str]], str],
) -> dict[str, str]:
    """``fields`` are those of the first step, and ``fill`` fills a template in."""
    name, count, alike = fields["name"], len(steps.machines), defaultdict(list)
    for step, machine in enumerate(steps.machines):
        alike[shape_of(machine)].append(step)
    shapes, places = np.zeros((2, count), int)
    structs, members, code, cases, sizes = [], [], [], [], []
    for number, own in enumerate(alike.values()):
        shapes[own], places[own] = number, range(len(own))
        prefix, struct = f"shape{number}_", f"{name}_shape{number}"
        first, *others = (steps.machines[step] for step in own)
        found = translate(first, struct, set(), others, prefix)
        structs.append(f"typedef struct {{\n{found.members}\n    int place;\n}} {struct};")
        members.append(f"        {struct} shape{number};")
        cases.append(
            f"    case {number}:\n        status = {prefix}solve(&work->any.shape{number}, "
            "step_places[step], arguments, move,\n            &work->iterations);\n        break;"
        )
        macros = re.findall(r"#define (\w+)", found.constants)
        further = {"prefix": prefix, "workspace": struct, "arguments": str(first.arguments)}
        further["undefined"] = "\n".join(f"#undef {macro}" for macro in macros)
        code.append(fill("shape.c", fields | vars(found) | further))
        sizes.append((found.workspace_bytes + _OUTCOME_BYTES, found.table_bytes))
    by_step = {"step_shapes": shapes, "step_places": places}
    by_step["step_parameters"] = np.array([len(own) for own in steps.parameters])
    stored = {
        "stored_steps": steps.test_steps,
        "stored_arguments": steps.test_arguments,
        "stored_moves": steps.test_moves,
        "tolerances": tolerances,
    }
    laps = ", or counts on through the laps" if steps.repeats else ""
    return {
        "steps": str(count),
        "repeats": str(int(steps.repeats)),
        "step_range": f"A step is from 0 to {count - 1}{laps}.",
        "steps_workspace_bytes": f"{max(workspace for workspace, _ in sizes):,}",
        "steps_table_bytes": f"{sum(tables for _, tables in sizes):,}",
        "further_entries": "".join(
            f"\n *\n * At step {step} the parameters are {in_comment(', '.join(own))}."
            for step, own in enumerate(steps.parameters)
            if own != steps.parameters[0]
        ),
        "shapes": "\n\n".join(structs),
        "shape_members": "\n".join(members),
        "shape_code": "\n".join(code),
        "shape_cases": "\n".join(cases),
        "step_tables": "\n\n".join(map(table, by_step, by_step.values())),
        "most_arguments": str(steps.test_arguments.shape[1]),
        "step_cases": str(len(steps.test_steps)),
        "stored_steps": "\n\n".join(map(table, stored, stored.values())),
    }
