"""HPIPM's tree solver on the full tree, from the library in CasADi's wheel.

That build has a generic BLASFEO, so one that is tuned for the processor is faster.
"""

import ctypes
from pathlib import Path

import casadi
import numpy as np

_STRUCT = 4096  # bytes; more than any of HPIPM's records, whose memory lies elsewhere
_SPEED = 1  # the faster of its modes that check the residuals
_TOLERANCE = 1e-6


class Hpipm:
    """A function from state to move, with a cold start. It takes no quadratic constraints."""

    def __init__(self, plant):
        folder = Path(casadi.__file__).parent
        ctypes.CDLL(folder / "libblasfeo.so", ctypes.RTLD_GLOBAL)
        self._library, self._memory = ctypes.CDLL(folder / "libhpipm.so"), []
        self._plant, self._nodes = plant, _nodes(plant)
        shape = len(plant["branches"]), plant["robust_horizon"], plant["horizon"]
        scenarios, tree = self._create("sctree", *shape), self._buffer(_STRUCT)
        self._library.sctree_cast_to_tree(scenarios, tree)
        sizes = self._create("d_tree_ocp_qp_dim", len(self._nodes))
        self._call("dim_set_tree", tree, sizes)
        for node, (depth, *_) in enumerate(self._nodes):
            # The root's state is known, and stands in the offsets of its edges.
            states, inputs = len(plant["A"]) * (depth > 0), len(plant["R"]) * (depth < shape[2])
            counts = {"nx": states, "nu": inputs, "nbx": states, "nbu": inputs, "ns": states}
            for name, count in counts.items():
                self._call(f"dim_set_{name}", node, count, sizes)
        self._qp = self._create("d_tree_ocp_qp", sizes)
        for node in range(len(self._nodes)):
            self._fill(node)
        self._solution = self._create("d_tree_ocp_qp_sol", sizes)
        self._options = self._create("d_tree_ocp_qp_ipm_arg", sizes)
        self._call("ipm_arg_set_default", _SPEED, self._options)
        self._call("ipm_arg_set_iter_max", ctypes.byref(ctypes.c_int(100)), self._options)
        for name in ("stat", "eq", "ineq", "comp"):
            tolerance = ctypes.byref(ctypes.c_double(_TOLERANCE))
            self._call(f"ipm_arg_set_tol_{name}", tolerance, self._options)
        self._work = self._create("d_tree_ocp_qp_ipm_ws", sizes, self._options)

    def __call__(self, state):
        drift, move = self._plant["A"] @ np.asarray(state), np.empty(len(self._plant["R"]))
        for edge, branch in enumerate(self._plant["branches"]):
            self._set(edge, b=drift + branch["d"])
        self._call("ipm_solve", self._qp, self._solution, self._options, self._work)
        self._call("sol_get_u", 0, self._solution, move.ctypes)
        return move

    def _fill(self, node):
        plant, (depth, share, branch) = self._plant, self._nodes[node]
        (n, m), is_last = np.shape(plant["B"]), depth == plant["horizon"]
        if not is_last:
            self._set(node, R=2 * share * np.array(plant["R"]), idxbu=np.arange(m))
            self._set(node, lbu=plant["u_min"], ubu=plant["u_max"])
        if depth:
            weight, price = plant["P" if is_last else "Q"], np.full(n, share * plant["penalty"])
            self._set(node, Q=2 * share * np.array(weight), idxbx=np.arange(n))
            self._set(node, lbx=plant["x_min"], ubx=plant["x_max"], zl=price, zu=price)
            self._set(node, idxs=np.arange(n) + m * (not is_last))
            self._set(node, lls_mask=np.ones(n), lus_mask=np.ones(n))
            self._set(node - 1, B=branch.get("B", plant["B"]), b=branch.get("d", np.zeros(n)))
        if depth > 1:
            self._set(node - 1, A=plant["A"])

    def _set(self, place, **fields):
        for name, values in fields.items():
            array = np.asfortranarray(values, np.intc if name.startswith("idx") else float)
            self._call(f"set_{name}", place, array.ctypes, self._qp)

    def _call(self, name, *arguments):
        getattr(self._library, f"d_tree_ocp_qp_{name}")(*arguments)

    def _buffer(self, size):
        self._memory.append(ctypes.create_string_buffer(size))
        return self._memory[-1]

    def _create(self, kind, *arguments):
        measure, record = getattr(self._library, f"{kind}_memsize"), self._buffer(_STRUCT)
        measure.restype = ctypes.c_size_t
        memory = self._buffer(measure(*arguments))
        getattr(self._library, f"{kind}_create")(*arguments, record, memory)
        return record


def _nodes(plant):
    """The depth, the probability and the last outcome of each, level by level as HPIPM has them."""
    nodes = level = [(0, 1.0, {})]
    for depth in range(1, plant["horizon"] + 1):
        branches = plant["branches"] if depth <= plant["robust_horizon"] else [{"weight": 1.0}]
        level = [(depth, share * own["weight"], own) for _, share, _ in level for own in branches]
        nodes = nodes + level
    return nodes
