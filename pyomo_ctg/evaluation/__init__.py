"""Comparison with the full tree, solver benchmarks, baselines, plots and the report."""

from pyomo_ctg.evaluation.baselines import imitation_policy, ordinary_network, quadratic_alone
from pyomo_ctg.evaluation.benchmark import benchmark_solvers
from pyomo_ctg.evaluation.comparison import Comparison, compare
from pyomo_ctg.evaluation.export import write_table
from pyomo_ctg.evaluation.plots import (
    plot_benchmark,
    plot_closed_loop,
    plot_errors,
    plot_history,
    plot_slice,
    plot_step_times,
)
from pyomo_ctg.evaluation.replay import Replay
from pyomo_ctg.evaluation.report import write_report

__all__ = [
    "Comparison",
    "Replay",
    "benchmark_solvers",
    "compare",
    "imitation_policy",
    "ordinary_network",
    "plot_benchmark",
    "plot_closed_loop",
    "plot_errors",
    "plot_history",
    "plot_slice",
    "plot_step_times",
    "quadratic_alone",
    "write_report",
    "write_table",
]
