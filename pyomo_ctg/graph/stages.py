"""A graph whose nodes are the steps of a model, and whose edges are their branches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ctg.multistage.risk import RiskMeasure
from pyomo_ctg.multistage.stage import Symbol
from pyomo_ctg.programs.nonlinear import NonlinearProgram
from pyomo_ctg.programs.program import Program


@dataclass(frozen=True, eq=False)
class Piece:
    """A part of a step, as a program of its own.

    Its arguments are what the piece before it hands on, and its outputs are what it hands on in
    turn: each is one of its variables, or an outcome. Its first unknowns are the slacks of its soft
    rows, and its cost holds their penalty.
    """

    program: Program | NonlinearProgram
    symbols: Sequence[Symbol]  # of its other unknowns, and then of its arguments

    @property
    def matrices(self) -> Program:
        return self.program if isinstance(self.program, Program) else self.program.matrices

    @property
    def slacks(self) -> int:
        return len(self.matrices.linear) - len(self.symbols)

    @property
    def onward(self) -> np.ndarray:
        """The variables among its outputs. An outcome is built into the pieces that follow."""
        return self.matrices.outputs.indices


@dataclass(frozen=True, eq=False)
class Edge:
    """One branch of a step."""

    piece: Piece  # what follows from the outcome, with the step's cost
    successor: int | None  # the number of a node, or None where the graph ends
    probability: float
    discount: float = 1.0  # of the costs from the successor on


@dataclass(frozen=True, eq=False)
class StageNode:
    """One step. It has several nodes if it reads earlier outcomes: one for each of their values."""

    shared: Piece  # what is decided before the outcome is known
    edges: Sequence[Edge]


@dataclass(frozen=True, eq=False)
class StageGraph:
    """It begins at node 0. An edge may lead to any node, so an edge back makes a cycle."""

    entry: Piece  # from the graph's arguments to all that they imply
    nodes: Sequence[StageNode]
    risk: RiskMeasure
