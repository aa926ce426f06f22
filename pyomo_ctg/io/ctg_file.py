"""The keys of a .ctg file, which docs/reference/file-format.md describes.

Every key is written out here, so that a new field of a record changes no file by accident.
"""

from __future__ import annotations

import dataclasses
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from pyomo_ctg.errors import ModelError, whole_number
from pyomo_ctg.io.archive import pack, unpack
from pyomo_ctg.surrogates.approximation import Approximation, Tangents
from pyomo_ctg.surrogates.arrays import checked, typed
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.kinds import surrogate_from_dict, value_entries, value_from_header
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import (
    Bounds,
    ClosedLoops,
    Contents,
    Round,
    Samples,
    Training,
    Validation,
)
from pyomo_ctg.types import Pair

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError),
)
_Record = TypeVar("_Record", Training, Round, Validation, ClosedLoops, Bounds)
_NONE = type(None)
_NUMBER = (float, int)
# The keys of each record, with the types that each may have.
_KEYS: dict[type, dict[str, tuple[type, ...]]] = {
    Training: {
        "method": (str,),
        "stopped_by": (str, _NONE),
        "labels": (int,),
        "failed_labels": (int,),
        "seed": (int, _NONE),
        "nonconvexity": (*_NUMBER, _NONE),
        "fingerprint": (dict,),
    },
    # Without the seconds, so that the same seed gives the same file.
    Round: {
        "surrogate": (str,),
        "labels": (int,),
        "error": (*_NUMBER, _NONE),
        "gap": (*_NUMBER, _NONE),
        "switch": (str, _NONE),
        "reason": (str, _NONE),
    },
    Validation: {
        "states": (int,),
        "feasible_states": (int, _NONE),
        "mean_error": (*_NUMBER, _NONE),
        "p95_error": (*_NUMBER, _NONE),
        "max_error": (*_NUMBER, _NONE),
        "infeasible_mean_error": (*_NUMBER, _NONE),
        "wrongly_admitted": (int, _NONE),
        "failures": (int, _NONE),
        "bound_gap": (*_NUMBER, _NONE),
    },
    ClosedLoops: {
        "loops": (int,),
        "leaving": (int,),
        "lost": (int,),
        "region": (list,),
        "mean_error": (*_NUMBER, _NONE),
        "max_error": (*_NUMBER, _NONE),
        "resting_error": (*_NUMBER, _NONE),
    },
    Bounds: {"bound": _NUMBER, "simulated": _NUMBER, "half_width": _NUMBER, "gap": _NUMBER},
}
# A reader of version 1 refuses further keys in its records, so these stand in one of their own.
_COMPARISON = (
    "median_error",
    "cost_lost",
    "nominal_error",
    "nominal_median_error",
    "quadratic_error",
    "quadratic_median_error",
    "worst_error",
    "nominal_cost_lost",
)


def _function_entries(function: Approximation) -> dict[str, object]:
    quadratic, tangents = function.quadratic, function.tangents
    return {
        "penalty": function.penalty,
        "absorbed_penalty": 0.0 if tangents is None else tangents.penalty,
        "is_bound": tangents is not None,
        "quadratic": {
            "matrix": quadratic.matrix,
            "linear": quadratic.linear,
            "constant": quadratic.constant,
            **({"parameters": quadratic.parameters} if quadratic.parameters else {}),
        },
        **value_entries(function.value),
        "feasibility": function.feasibility.to_dict(),
        "penalty_shares": None if tangents is None else tangents.shares.to_dict(),
        "domain": function.domain.to_dict(),
    }


def write(contents: Contents, path: str | os.PathLike) -> None:
    function, samples = contents.approximation, contents.samples
    entries = {
        "names": contents.names,
        "steps": contents.steps,
        **_function_entries(function),
        "region": np.array(contents.region),
        "start_region": None if contents.start_region is None else np.array(contents.start_region),
        "samples": {
            "points": samples.points,
            "costs": samples.costs,
            "gradients": samples.gradients,
            "violations": samples.violations,
            "violation_gradients": samples.violation_gradients,
        },
        "training": _entry(contents.training),
        "validation": _entry(contents.validation),
        "bounds": _entry(contents.bounds),
    }
    comparison = {key: getattr(contents.validation, key, None) for key in _COMPARISON}
    if any(figure is not None for figure in comparison.values()):
        entries["comparison"] = comparison
    if (check := contents.validation) is not None and check.worst_state is not None:
        entries["worst_state"] = check.worst_state
    if check is not None and check.closed_loop is not None:
        entries["closed_loop"] = _entry(check.closed_loop)
    if contents.training.candidates:
        entries["candidates"] = contents.training.candidates
    if contents.training.history:
        entries["history"] = [_entry(own) for own in contents.training.history]
    versions = [function.value.version, function.feasibility.version]
    versions += [2] * bool(function.quadratic.parameters)
    if contents.later:  # an earlier release passes over them, and has the first step as it had
        entries["later"] = [_function_entries(own) for own in contents.later]
    if contents.repeat is not None:
        entries["cycle"] = {"repeat": contents.repeat, "is_swept": contents.is_swept}
        versions.append(3)
    pack(entries, path, max(versions))


def _entry(record: _Record | None) -> dict[str, object] | None:
    return None if record is None else {key: getattr(record, key) for key in _KEYS[type(record)]}


def read(path: str | os.PathLike) -> Contents:
    """Nothing in the file is executed, and nothing in it is trusted."""
    with open(path, "rb") as file:
        try:
            return _contents(unpack(file))
        except ModelError as error:
            raise ModelError(f"'{path}' cannot be loaded. {error}") from None
        except _DAMAGE as error:
            raise ModelError(
                f"'{path}' cannot be loaded. It is damaged or cut off ({type(error).__name__}: "
                f"{error}). Restore it from a copy, or learn it again."
            ) from None


def _contents(header: Mapping[str, object]) -> Contents:
    function = _approximation(header)
    names = tuple(typed(name, str) for name in typed(header["names"], list))
    if len(names) != function.size:
        raise ValueError(f"there are {len(names)} names for {function.size} arguments")
    training = _record(Training, header["training"])
    candidates = typed(header.get("candidates", {}), dict)
    errors = {kind: float(checked(error, "An error")) for kind, error in candidates.items()}
    history = tuple(_record(Round, own) for own in typed(header.get("history", []), list))
    training = dataclasses.replace(training, candidates=errors, history=history)
    for digest in training.fingerprint.values():
        typed(digest, str)
    starts, bounds = header["start_region"], header["bounds"]
    cycle = typed(header.get("cycle", {}), dict)
    return Contents(
        approximation=function,
        names=names,
        steps=whole_number(header["steps"], "steps", 1),
        samples=_samples(typed(header["samples"], dict), function.size),
        region=_box(header["region"], function.size),
        training=training,
        start_region=None if starts is None else _box(starts, None),
        validation=None if header["validation"] is None else _validation(header),
        bounds=None if bounds is None else _record(Bounds, bounds),
        later=tuple(
            _approximation(typed(own, dict)) for own in typed(header.get("later", []), list)
        ),
        repeat=float(checked(cycle["repeat"], "The repeat")) if cycle else None,
        is_swept=typed(cycle.get("is_swept", False), bool),
    )


def _approximation(header: Mapping[str, object]) -> Approximation:
    quadratic, value = typed(header["quadratic"], dict), typed(header["value"], dict)
    penalty, absorbed = (
        float(checked(header[k], "A penalty")) for k in ("penalty", "absorbed_penalty")
    )
    if min(penalty, absorbed) < 0:
        raise ValueError("a penalty is negative")
    tangents = None
    if typed(header["is_bound"], bool) or absorbed:
        cuts = Cuts.from_dict(value)
        shares = Cuts.from_dict(typed(header["penalty_shares"], dict))
        checked(shares.slopes, "The penalty shares", *cuts.slopes.shape)
        tangents = Tangents(cuts, shares, absorbed)
    return Approximation(
        Quadratic(
            quadratic["matrix"],
            quadratic["linear"],
            quadratic["constant"],
            typed(quadratic.get("parameters", 0), int),
        ),
        value_from_header(header),
        surrogate_from_dict(typed(header["feasibility"], dict)),
        Cuts.from_dict(typed(header["domain"], dict)),
        penalty,
        tangents,
    )


def _samples(entry: Mapping[str, np.ndarray], size: int) -> Samples:
    costs = typed(entry["costs"], np.ndarray)
    count = len(checked(np.where(costs == np.inf, 0.0, costs), "The costs of the samples", None))

    def column(key: str, *shape: int) -> np.ndarray:
        return checked(entry[key], f"The {key} of the samples", count, *shape)

    return Samples(
        points=column("points", size),
        costs=costs,
        gradients=column("gradients", size),
        violations=column("violations"),
        violation_gradients=column("violation_gradients", size),
    )


def _box(entry: object, size: int | None) -> Pair:
    pair = typed(entry, np.ndarray)
    checked(np.clip(pair, -1.0, 1.0), "A region", 2, size)  # a side may be infinite
    return pair[0], pair[1]


def _validation(header: Mapping[str, object]) -> Validation:
    record, comparison = _record(Validation, header["validation"]), header.get("comparison", {})
    if record.mean_error is not None and None in (record.p95_error, record.max_error):
        raise ValueError("the validation has a part missing")
    given = {key: typed(comparison, dict).get(key) for key in _COMPARISON}
    figures = {key: float(checked(x, f"'{key}'")) for key, x in given.items() if x is not None}
    if (state := header.get("worst_state")) is not None:
        state = tuple(checked(state, "The worst state", None).tolist())
        record = dataclasses.replace(record, worst_state=state)
    if (entry := header.get("closed_loop")) is not None:
        loops = _record(ClosedLoops, entry)
        lower, upper = map(tuple, checked(loops.region, "A region", 2, None).tolist())
        loops = dataclasses.replace(loops, region=(lower, upper))
        record = dataclasses.replace(record, closed_loop=loops)
    return dataclasses.replace(record, **figures)  # type: ignore[arg-type]


def _record(kind: type[_Record], entry: object) -> _Record:
    values = {key: typed(entry, dict)[key] for key in _KEYS[kind]}
    for key, value in values.items():
        if type(value) not in _KEYS[kind][key]:
            raise TypeError(f"'{key}' is a {type(value).__name__}")
        if type(value) is float:
            checked(value, f"'{key}'")
    return kind(**values)
