"""Turn a Pyomo MPC model into a robust one-step controller with a learned convex cost-to-go."""

from pyomo_ctg import cases
from pyomo_ctg.blocks.cost_to_go import ConvexCostToGo
from pyomo_ctg.blocks.idaes import idaes_surrogate
from pyomo_ctg.blocks.models import one_step_model, tree_model
from pyomo_ctg.blocks.tree import ScenarioTree
from pyomo_ctg.control.controller import Controller, Step
from pyomo_ctg.control.named_data import to_scalar_data, to_time_series
from pyomo_ctg.control.simulation import simulate
from pyomo_ctg.errors import InfeasibleError, ModelError, ModelWarning, SolveError
from pyomo_ctg.learning.learn import learn
from pyomo_ctg.learning.network import Network
from pyomo_ctg.learning.sampling import Grid
from pyomo_ctg.problem.problem import Problem
from pyomo_ctg.problem.uncertainty import Uncertainty
from pyomo_ctg.solvers import plugins as _plugins  # registers the matrix solvers with Pyomo
from pyomo_ctg.surrogates.cost_to_go import CostToGo
from pyomo_ctg.surrogates.storage import load

__version__ = "0.1.0"
