"""The ``pyomo-ctg`` command."""

from __future__ import annotations

import argparse
import io
import os
import re
import runpy
import sys
import textwrap
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pyomo_ctg as ctg
from pyomo_ctg.blocks.models import matching
from pyomo_ctg.cases import CASES, reactor, ring
from pyomo_ctg.errors import listing
from pyomo_ctg.io.atomic import replacing

OK, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_PLANTS: dict[str, Callable[[], ctg.Problem]] = {**CASES, "ring": ring, "reactor": reactor}
_EXIT_CODES = "exit codes: 0 done, 1 a check or a solve failed, 2 bad input, 130 interrupted"


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a letter of a user's name
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            return options.command(options)
        except KeyboardInterrupt:
            print("\nInterrupted. Repeat the command to resume.", file=sys.stderr)
            return INTERRUPTED
        except (ctg.SolveError, ValueError, OSError, ImportError) as error:
            print(f"error: {error}", file=sys.stderr)
            return FAILED if isinstance(error, ctg.SolveError) else BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pyomo-ctg", description=ctg.__doc__, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=ctg.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(function: Callable[[argparse.Namespace], int]) -> argparse.ArgumentParser:
        name, text = function.__name__[1:], function.__doc__
        sub = commands.add_parser(name, help=text, description=text, epilog=_EXIT_CODES)
        sub.set_defaults(command=function)
        return sub

    run, learn, info, check, bench, export = map(
        add, (_run, _learn, _info, _check, _bench, _export)
    )
    for sub in (info, check, export):
        sub.add_argument("file", type=Path, help="a saved cost-to-go")
    for sub in (run, learn, check, bench, export):
        sub.add_argument(
            "model",
            help=f"a shipped plant ({', '.join(_PLANTS)}), or a Python file that defines "
            "`problem`: a Problem, or a function that returns one",
        )
    for sub in (run, learn, bench):
        sub.add_argument(
            "--surrogate",
            choices=("auto", "cuts", "qp", "icnn", "local", "interpolation"),
            **({"nargs": "+", "default": ["auto"]} if sub is bench else {"default": "auto"}),
            help="default: auto",
        )
        sub.add_argument(
            "--method", choices=("auto", "tree", "recursive"), default="auto", help="default: auto"
        )
        sub.add_argument(
            "--steps", type=int, default=1, help="exact steps before the cost-to-go (1)"
        )
        sub.add_argument(
            "--tolerance", type=float, help="mean move error to stop at, such as 0.001"
        )
        sub.add_argument("--budget", type=int, help="most labels to compute")
        sub.add_argument("--time-limit", type=float, help="seconds after which learning stops")
        sub.add_argument("--seed", type=int, default=0, help="default: 0")
        sub.add_argument("--workers", help="a number of processes or a Dask address (all cores)")
        sub.add_argument("--quiet", action="store_true", help="show no progress bar")
    for sub in (run, bench):
        sub.add_argument(
            "--out", type=Path, default=Path("results"), help="output folder (results)"
        )
        sub.add_argument("--states", type=_positive, default=30, help="states to compare at (30)")
    learn.add_argument("--out", help="the file to write, or a folder for MODEL.ctg (results/)")
    learn.add_argument("--start-from", type=Path, help="a saved cost-to-go to improve on")
    bench.add_argument(
        "--load", type=Path, nargs="+", help="saved cost-to-go files, instead of learning"
    )
    bench.add_argument("--solvers", nargs="+", help="default: compiled, and all that are installed")
    bench.add_argument(
        "--seconds", type=float, default=10.0, help="time for each model and solver (10)"
    )
    export.add_argument("--out", type=Path, help="the folder to write (results/NAME)")
    export.add_argument("--name", help="which starts every name in the C (that of the model)")
    return parser


def _positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number above zero, not '{text}'")
    return int(text)


def _run(options: argparse.Namespace) -> int:
    """Learn, compare with the full tree, and write a plot and a report."""
    problem, name = _open(options.model), Path(options.model).stem
    cost_to_go = _train(problem, options, options.surrogate, options.out / f"{name}.ctg")
    from pyomo_ctg import evaluation
    from pyomo_ctg.evaluation.plots import closed_loop_figure

    comparison = evaluation.compare(problem, cost_to_go, states=options.states, seed=options.seed)
    print(f"\n{comparison.readable().to_string()}\n\n{textwrap.fill(comparison.verdict, 100)}\n")
    table, plot, report = (
        options.out / f"{name}-{end}"
        for end in ("comparison.csv", "closed-loop.png", "report.html")
    )
    evaluation.write_table(comparison.table, table)
    with replacing(plot) as file:
        closed_loop_figure(comparison).savefig(file, format="png", dpi=110)
    evaluation.write_report(comparison, report, f"One-step control of {name}")
    print(f"Wrote {table}, {plot} and {report}")
    return OK


def _learn(options: argparse.Namespace) -> int:
    """Learn a cost-to-go and save it. An interrupted run resumes when it is repeated."""
    out = options.out or f"results{os.sep}"
    is_folder = out.endswith(("/", os.sep)) or Path(out).is_dir()
    path = Path(out, f"{Path(options.model).stem}.ctg") if is_folder else Path(out)
    earlier = ctg.load(options.start_from) if options.start_from else None
    _train(_open(options.model), options, options.surrogate, path, earlier)
    return OK


def _info(options: argparse.Namespace) -> int:
    """Describe a saved cost-to-go."""
    print(ctg.load(options.file))
    return OK


def _check(options: argparse.Namespace) -> int:
    """Say whether a saved cost-to-go was learned for a model as it now stands."""
    cost_to_go, problem = ctg.load(options.file), _open(options.model)
    try:
        if not cost_to_go.training.fingerprint:
            raise ctg.ModelError("It was not learned from a model, so it holds no record of one.")
        if cost_to_go.steps > problem.horizon:
            raise ctg.ModelError(f"It follows {cost_to_go.steps} steps, more than the model has.")
        matching(problem.staged, cost_to_go, cost_to_go.steps)
    except ctg.ModelError as error:
        print(f"'{options.file}' does not match '{options.model}'. {error}")
        return FAILED
    problem.verify()
    print(f"'{options.file}' matches the tail of '{options.model}'.")
    return OK


def _bench(options: argparse.Namespace) -> int:
    """Time the full tree and the one-step model on each installed solver."""
    from matplotlib.figure import Figure

    from pyomo_ctg import evaluation
    from pyomo_ctg.solvers.pyomo_route.factory import open_solver

    problem, name = _open(options.model), Path(options.model).stem
    for solver in set(options.solvers or ()) - {"compiled"}:
        open_solver(solver)
    _make_folder(options.out)
    if options.load:
        problem.verify()  # learning does it by itself
    tails = [ctg.load(path) for path in options.load or ()] or [
        _train(problem, options, kind, options.out / f"{name}-{kind}.ctg")
        for kind in options.surrogate
    ]
    table = evaluation.benchmark_solvers(
        problem,
        tails,
        solvers=options.solvers,
        states=options.states,
        seconds=options.seconds,
        seed=options.seed,
    )
    print(table.to_string(index=False, float_format="{:.3g}".format, na_rep="-"))
    figure = Figure(
        figsize=(8, 1.5 + 0.3 * len(table.groupby(["model", "solver"]))), layout="constrained"
    )
    evaluation.plot_benchmark(table, figure.subplots())
    evaluation.write_table(table, written := options.out / f"{name}-solvers.csv")
    with replacing(written.with_suffix(".png")) as file:
        figure.savefig(file, format="png", dpi=110)
    print(f"Wrote {written} and {written.with_suffix('.png')}")
    return OK


def _export(options: argparse.Namespace) -> int:
    """Write the controller for a saved cost-to-go as C."""
    cost_to_go, problem = ctg.load(options.file), _open(options.model)
    problem.verify()
    stem = re.sub(r"\W", "_", Path(options.model).stem, flags=re.ASCII)
    name = options.name or (stem if stem[:1].isalpha() else "plant")
    controller = ctg.Controller(ctg.one_step_model(problem, cost_to_go))
    folder = ctg.export_c(controller, options.out or Path("results", name), name)
    print(f"Wrote {folder}. {name}.h says how to call it, and CMakeLists.txt how to test it.")
    return OK


def _train(
    problem: ctg.Problem,
    options: argparse.Namespace,
    surrogate: str,
    path: Path,
    earlier: ctg.CostToGo | None = None,
) -> ctg.CostToGo:
    if path.is_dir() or (path.exists() and path.suffix != ".ctg" and not _is_saved(path)):
        raise ctg.ModelError(f"'{path}' exists and is not a .ctg file. Choose another --out.")
    _make_folder(path.parent)
    print(problem, flush=True)
    checkpoint, workers = path.with_name(f"{path.name}.checkpoint"), options.workers
    cost_to_go = ctg.learn(
        problem,
        surrogate,
        options.seed,
        method=options.method,
        steps=options.steps,
        tolerance=options.tolerance,
        budget=options.budget,
        time_limit=options.time_limit,
        start_from=earlier,
        workers=int(workers) if workers and workers.lstrip("-").isdigit() else workers,
        checkpoint=checkpoint,
        progress=not options.quiet,
    )
    cost_to_go.save(path)
    checkpoint.unlink(missing_ok=True)
    print(f"{cost_to_go}\nSaved {path}", flush=True)
    return cost_to_go


def _is_saved(path: Path) -> bool:
    try:
        ctg.load(path)
    except ctg.ModelError:
        return False
    return True


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise ctg.ModelError(
            f"'{folder}' is needed as a folder, but a file is in the way. Choose another --out."
        ) from None


def _open(model: str) -> ctg.Problem:
    """A shipped plant by name, or the Problem that a Python file defines."""
    if model in _PLANTS:
        return _PLANTS[model]()
    path = Path(model)
    if not path.is_file() or path.suffix != ".py":
        raise ctg.ModelError(
            f"'{model}' is neither a Python file nor a shipped plant ({', '.join(_PLANTS)})."
        )
    sys.path.insert(0, str(path.resolve().parent))  # as when the file is run itself
    try:
        defined = runpy.run_path(str(path))
        found = {name: value for name, value in defined.items() if isinstance(value, ctg.Problem)}
        problem = defined.get("problem", next(iter(found.values())) if len(found) == 1 else None)
        problem = problem() if callable(problem) else problem
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f.lineno for f in frames if os.path.abspath(f.filename) == os.path.abspath(path)]
        place = f"'{model}', line {lines[-1]}" if lines else f"'{model}'"
        raise ctg.ModelError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.pop(0)
    if not isinstance(problem, ctg.Problem):
        others = f" It defines {listing(found)}." if found else ""
        raise ctg.ModelError(
            f"'{model}' must define `problem`, as a Problem or a function that returns one, "
            f"outside any main guard.{others}"
        )
    return problem
