"""Fill the templates, and write them without losing a file of the user's."""

from __future__ import annotations

import re
import string
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.io.atomic import replace_together
from pyomo_ctg.io.c.feedback import INTERFACE, MACROS, Estimator, estimator_fields
from pyomo_ctg.io.c.steps import Steps, steps_fields
from pyomo_ctg.io.c.text import as_string, encoded, in_comment
from pyomo_ctg.io.c.translation import table, translate
from pyomo_ctg.solvers.compiled.binding import Machine
from pyomo_ctg.solvers.compiled.layout import BLOCK
from pyomo_ctg.solvers.compiled.simd import SPAN
from pyomo_ctg.solvers.compiled.status import CAUSES, NOT_FINITE
from pyomo_ctg.types import Pair

_MARK = "Written by pyomo_ctg for {}. A new export replaces this file."
_INTERFACE = "step workspace in_region state_names parameter_names input_names"
_MACROS = "STATES PARAMETERS INPUTS OPTIMAL NOT_FINITE UNCONFIRMED NULL_POINTER H_INCLUDED"
_OUTCOME_BYTES = 8  # of the two ints with which the template starts the workspace


@dataclass(frozen=True)
class Library:
    """All that goes into the folder. ``region`` is that of the states and then the parameters."""

    name: str
    description: str
    machine: Machine
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    region: Pair
    limits: Pair
    test_arguments: np.ndarray
    test_moves: np.ndarray
    test_tolerances: np.ndarray
    estimator: Estimator | None = None
    steps: Steps | None = None


def write_folder(library: Library, folder: Path) -> None:
    name, fields = library.name, _fields(library)
    templates = {
        folder / f"{name}.h": "library.h",
        folder / f"{name}.c": "library.c",
        folder / f"{name}_simd.h": "simd.h",
        folder / f"{name}_tables.h": "tables.h",
        folder / "CMakeLists.txt": "CMakeLists.txt",
        folder / "test" / "self_test.c": "self_test.c",
    }
    of_a_loop = {
        folder / f"{name}_feedback.h": "feedback.h",
        folder / f"{name}_feedback.c": "feedback.c",
        folder / "test" / "feedback_test.c": "feedback_test.c",
    }
    of_steps = {
        folder / f"{name}_steps.h": "steps.h",
        folder / f"{name}_steps.c": "steps.c",
        folder / "test" / "steps_test.c": "steps_test.c",
    }
    templates |= (of_a_loop if library.estimator else {}) | (of_steps if library.steps else {})
    texts = {path: _filled(template, fields) for path, template in templates.items()}

    def is_ours(path: Path) -> bool:
        return path.is_file() and fields["mark"].encode() in path.read_bytes()

    for path in texts:
        if path.exists() and not is_ours(path):
            raise ModelError(
                f"'{path}' exists and is not from an export of '{name}', so nothing was written. "
                "Give each controller a folder of its own."
            )
    try:
        replace_together({path: text.encode() for path, text in texts.items()})
    except (FileExistsError, NotADirectoryError):
        raise ModelError(
            f"'{folder / 'test'}' is needed as a folder, but a file is in the way. Choose another "
            "folder."
        ) from None
    for path in filter(is_ours, (of_a_loop | of_steps).keys() - texts.keys()):
        path.unlink()  # what an earlier export had besides would not fit this controller


def _filled(template: str, fields: dict[str, str]) -> str:
    text = (resources.files(__package__) / "templates" / template).read_text("utf-8")
    return string.Template(text).substitute(fields)


def _fields(library: Library) -> dict[str, str]:
    name, count = library.name, len(library.states)
    taken = {f"{name}_{end}" for end in f"{_INTERFACE} {INTERFACE}".split()}
    taken |= {f"{name.upper()}_{end}" for end in f"{_MACROS} {MACROS}".split()}
    step = translate(library.machine, f"{name}_workspace", taken)
    region = np.array(library.region)
    groups = [
        ("state", library.states, region[:, :count]),
        ("parameter", library.parameters, region[:, count:]),
        ("input", library.inputs, np.array(library.limits)),
    ]
    groups = [group for group in groups if group[1]]
    lists = {_declaration(f"{name}_{kind}_names", names): names for kind, names, _ in groups}
    stored = {
        "stored_arguments": library.test_arguments,
        "stored_moves": library.test_moves,
        "tolerances": library.test_tolerances,
    }
    further = {"sources": f"{name}.c", "tests": "self_test"}
    if library.estimator is not None:
        further = estimator_fields(library.estimator, name, taken)
        further["filter_helpers"] = _helpers(further["filter_functions"] + further["filter_entry"])
        further |= {"sources": f"{name}.c {name}_feedback.c", "tests": "self_test feedback_test"}
    fields = further | {
        "name": name,
        "NAME": name.upper(),
        "mark": _MARK.format(name),
        "description": library.description,
        "states": str(count),
        "parameters": str(len(library.parameters)),
        "inputs": str(len(library.inputs)),
        "parameters_argument": "parameters" if library.parameters else "NULL",
        "workspace_bytes": f"{step.workspace_bytes + _OUTCOME_BYTES:,}",
        "table_bytes": f"{step.table_bytes + region.nbytes:,}",
        "entries": "\n *\n".join(_entries(*group) for group in groups),
        "members": step.members,
        "name_declarations": "\n".join(f"extern {declaration};" for declaration in lists),
        "name_definitions": "\n\n".join(
            declaration + " = {\n" + "".join(f"    {as_string(n)},\n" for n in names) + "};"
            for declaration, names in lists.items()
        ),
        "tables": f"{table('region_ends', region)}\n\n{step.tables}",
        "constants": step.constants,
        "helpers": _helpers(step.functions + step.entry),
        "functions": step.functions,
        "entry": step.entry,
        "iterations": step.iterations,
        "causes": _causes(name),
        "not_finite": str(NOT_FINITE),
        "cases": str(len(library.test_moves)),
        "stored": "\n\n".join(map(table, stored, stored.values())),
    }
    if library.steps is not None:
        fields |= steps_fields(library.steps, fields, library.test_tolerances, _filled)
        fields["steps_helpers"] = _helpers(fields["shape_code"])
        fields["sources"] += f" {name}_steps.c"
        fields["tests"] += " steps_test"
    return fields


def _causes(name: str) -> str:
    return "\n".join(
        f"#define {name.upper()}_CAUSE_{cause.name.upper().replace(' ', '_')} {status}"
        f" /* {cause.meaning} */"
        for status, cause in CAUSES.items()
    )


def _declaration(array: str, names: tuple[str, ...]) -> str:
    """Letters, not pointers, so that the array needs no relocation and stays read-only."""
    return f"const char {array}[{len(names)}][{max(len(encoded(name)) for name in names) + 1}]"


def _entries(kind: str, names: tuple[str, ...], ends: np.ndarray) -> str:
    array = {"state": "state", "parameter": "parameters", "input": "move"}[kind]
    return "\n".join(
        f" *   {array}[{place}] is {in_comment(name)}, from {low:.6g} to {high:.6g}"
        for place, (name, low, high) in enumerate(zip(names, *ends))
    )


def _helpers(code: str) -> str:
    """Those that the code needs, since compilers warn of the others."""
    kept: list[str] = []
    helpers = _filled("helpers.c", {"lanes": str(BLOCK), "mask_bits": str(SPAN)})
    for helper in reversed(helpers.strip().split("\n\n")):
        defined = re.search(r"static inline \w+ (\w+)\(|enum \{ (\w+)|\} (\w+);", helper)
        assert defined
        # A function's name may also be a word in a comment, or a variable.
        use = rf"\b{defined[1]}\(" if defined[1] else rf"\b{defined[2] or defined[3]}\b"
        if re.search(use, "\n".join([code, *kept])):
            kept.append(helper)
    return "\n\n".join(reversed(kept))
