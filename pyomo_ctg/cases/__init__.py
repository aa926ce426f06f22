"""Four plants, each an ordinary Pyomo model. The numbers are in the JSON file of the same name.

``chemostat`` and ``cstr`` are the cases of Turan, Mdoe and Jäschke (arXiv:2312.02650). Each
function returns a Problem, and passes its keywords on to it: ``tanks(robust_horizon=2)``.
"""

from pyomo_ctg.cases.plants import CASES, build_model, chemostat, cstr, data, masses, tanks

__all__ = ["CASES", "build_model", "chemostat", "cstr", "data", "masses", "tanks"]
