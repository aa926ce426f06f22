"""Find the rows that can always be met, by a slack or by a free variable of their own.

They are never why a problem is infeasible. A solver may think so all the same, as where an unstable
plant meets them only at states of 1e11.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ctg.programs.program import Program

Round = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, the variable of each, and its slope


@dataclass(frozen=True)
class Yielding:
    program: Program
    rounds: list[Round]
    is_firm: np.ndarray  # by row: it is in no round

    @classmethod
    def of(cls, program: Program, curved: sparse.spmatrix | None = None) -> Yielding:
        """``curved`` marks the variables in a row's nonlinear term. By default, in its squares."""
        count, rows = program.unknowns, len(program.lower)
        if curved is None:
            entries = np.ones(len(program.owners)), (program.owners, np.arange(len(program.owners)))
            curved = sparse.csr_matrix(entries, (rows, len(program.owners))) @ abs(program.factors)
        linear, bent = program.rows[:, :count].tocoo(), sparse.csr_matrix(curved)[:, :count] != 0
        row, column, slope = (a[linear.data != 0] for a in (linear.row, linear.col, linear.data))
        below, above = np.isfinite(program.lower), np.isfinite(program.upper)
        stops_rise = np.where(slope > 0, above[row], below[row])
        stops_fall = np.where(slope > 0, below[row], above[row])
        can_rise, can_fall = np.isinf(program.ceiling), np.isinf(program.floor)

        is_firm, rounds = below | above, list[Round]()
        while True:
            is_left = is_firm[row]
            rises, falls = (
                np.bincount(column, is_left & s, count) for s in (stops_rise, stops_fall)
            )
            is_alone = can_rise & can_fall & (np.bincount(column, is_left, count) == 1)
            yields = is_alone | (can_rise & (rises == 0)) | (can_fall & (falls == 0))
            found = np.flatnonzero(is_left & (yields & (bent.T @ (1.0 * is_firm) == 0))[column])
            if not len(found):
                return cls(program, rounds, is_firm)
            found = found[np.unique(row[found], return_index=True)[1]]
            rounds.append((row[found], column[found], slope[found]))
            is_firm[row[found]] = False

    def firm_part(self) -> Program:
        """The program with no limits on the rows that yield."""
        program, squares = self.program, self.is_firm[self.program.owners]
        return dataclasses.replace(
            program,
            lower=np.where(self.is_firm, program.lower, -np.inf),
            upper=np.where(self.is_firm, program.upper, np.inf),
            factors=program.factors[squares],
            owners=program.owners[squares],
        )

    def met(self, v: np.ndarray) -> np.ndarray:
        """A point that meets every row, from one that meets the firm ones."""
        program, v = self.program, v.copy()
        for rows, columns, slopes in reversed(self.rounds):
            activity = program.activity(v)[rows]
            steps = (
                np.clip(activity, program.lower[rows], program.upper[rows]) - activity
            ) / slopes
            longest = np.argsort(np.abs(steps))  # last, where several rows share a slack
            v[columns[longest]] = v[columns[longest]] + steps[longest]
        return v
