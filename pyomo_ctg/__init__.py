"""Turn a Pyomo MPC model into a robust one-step controller with a learned convex cost-to-go."""

import importlib
from typing import TYPE_CHECKING

from pyomo_ctg.solvers.plugins import register_solvers as _register_solvers

if TYPE_CHECKING:
    from pyomo_ctg import cases, evaluation
    from pyomo_ctg.blocks.cost_to_go import ConvexCostToGo
    from pyomo_ctg.blocks.idaes import idaes_surrogate
    from pyomo_ctg.blocks.models import one_step_model, tree_model
    from pyomo_ctg.blocks.tree import ScenarioTree
    from pyomo_ctg.control.controller import Controller
    from pyomo_ctg.control.export import export_c
    from pyomo_ctg.control.feedback import Feedback
    from pyomo_ctg.control.named_data import to_scalar_data, to_time_series
    from pyomo_ctg.control.simulation import simulate
    from pyomo_ctg.control.step import Step
    from pyomo_ctg.cost_to_go import CostToGo, from_keras, load, to_keras
    from pyomo_ctg.errors import InfeasibleError, ModelError, ModelWarning, SolveError
    from pyomo_ctg.learning.fit.network.shape import Network
    from pyomo_ctg.learning.fit.table import fit_table
    from pyomo_ctg.learning.learn import learn
    from pyomo_ctg.learning.sampling import Grid
    from pyomo_ctg.multistage.cvar import CVaR
    from pyomo_ctg.multistage.worst_case import WorstCase
    from pyomo_ctg.reading.forecast import Forecast
    from pyomo_ctg.reading.problem import Problem
    from pyomo_ctg.reading.uncertainty import Uncertainty

__version__ = "0.3.0"
__all__ = [
    "CVaR",
    "Controller",
    "ConvexCostToGo",
    "CostToGo",
    "Feedback",
    "Forecast",
    "Grid",
    "InfeasibleError",
    "ModelError",
    "ModelWarning",
    "Network",
    "Problem",
    "ScenarioTree",
    "SolveError",
    "Step",
    "Uncertainty",
    "WorstCase",
    "cases",
    "evaluation",
    "export_c",
    "fit_table",
    "from_keras",
    "idaes_surrogate",
    "learn",
    "load",
    "one_step_model",
    "simulate",
    "to_keras",
    "to_scalar_data",
    "to_time_series",
    "tree_model",
]

_HOMES = {
    "blocks.cost_to_go": ("ConvexCostToGo",),
    "blocks.idaes": ("idaes_surrogate",),
    "blocks.models": ("one_step_model", "tree_model"),
    "blocks.tree": ("ScenarioTree",),
    "control.controller": ("Controller",),
    "control.step": ("Step",),
    "control.export": ("export_c",),
    "control.feedback": ("Feedback",),
    "control.named_data": ("to_scalar_data", "to_time_series"),
    "control.simulation": ("simulate",),
    "cost_to_go": ("CostToGo", "from_keras", "load", "to_keras"),
    "errors": ("InfeasibleError", "ModelError", "ModelWarning", "SolveError"),
    "learning.learn": ("learn",),
    "learning.fit.network.shape": ("Network",),
    "learning.sampling": ("Grid",),
    "learning.fit.table": ("fit_table",),
    "multistage.cvar": ("CVaR",),
    "multistage.worst_case": ("WorstCase",),
    "reading.forecast": ("Forecast",),
    "reading.problem": ("Problem",),
    "reading.uncertainty": ("Uncertainty",),
}

_register_solvers()


def __getattr__(name: str) -> object:
    # Each name is imported on first use: with SciPy, Pyomo loads all of scipy.stats, which is slow.
    if name in ("cases", "evaluation"):
        return importlib.import_module(f"pyomo_ctg.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"pyomo_ctg.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'pyomo_ctg' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
