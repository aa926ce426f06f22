"""Split off the part of a penalty that would drown the rest of the cost.

A penalty is per unit, so on a store in joules it can be 1e13 times the costs that decide the move.
A far smaller one has the same optimum, if that optimum breaks the limits no more than it must.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse

from pyomo_ctg.programs.program import Program

_STEEPEST = 1e7  # in the cost's unit; solvers still resolve the other terms beside it
_STILL_STEEP = 1e5  # no price is lowered below this


def split_prices(program: Program) -> tuple[Program, Program] | None:
    """A scaled program with milder prices, and one that costs only what those leave out."""
    count = program.unknowns
    prices = np.pad(program.linear[:count] * np.isfinite(program.floor), (0, program.arguments))
    if (steepest := prices.max(initial=0)) <= _STEEPEST:
        return None
    # One factor for all keeps their ranks, and the weights of the branches.
    mild = np.minimum(prices, np.maximum(prices * _STEEPEST / steepest, _STILL_STEEP))
    excess = np.where(prices > mild, prices - mild, 0.0)
    return (
        dataclasses.replace(program, linear=np.where(excess > 0, mild, program.linear)),
        dataclasses.replace(
            program, hessian=sparse.csr_matrix(program.hessian.shape), linear=excess, constant=0.0
        ),
    )
