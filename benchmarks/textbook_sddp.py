"""Textbook SDDP for the Brazilian system, on one warm HiGHS model for each month."""

import time

import highspy
import numpy as np
from hydro_thermal import DISCOUNT, JANUARY, SPILLING, sources
from scipy import sparse

FOUR = np.arange(4, dtype=np.int32)


class Month:
    """The columns are the water, the future, the turbines, the spill and the other sources."""

    def __init__(self, system, month):
        least, most, prices, shares = map(np.array, zip(*sources(system, month)))
        lower = np.r_[np.zeros(13), least]
        upper = np.r_[system.capacity, np.inf, system.turbines, np.full(4, np.inf), most]
        costs = np.r_[np.zeros(4), DISCOUNT, np.zeros(4), np.full(4, SPILLING), prices]
        rows = np.zeros((9, len(costs)))
        rows[:4, :4] = rows[:4, 5:9] = rows[:4, 9:13] = rows[4:8, 5:9] = np.eye(4)
        rows[4:, 13:] = shares.T
        rows, sides = sparse.csr_matrix(rows), np.r_[np.zeros(4), system.demand[month], 0]
        self.highs = highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("presolve", "off")
        highs.addVars(len(costs), lower, upper)
        highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        highs.addRows(9, sides, sides, rows.nnz, rows.indptr, rows.indices, rows.data)
        own = system.inflows[:, month]
        self.inflows = own[np.argsort(own.sum(axis=1))]  # so that each solve starts near its end

    def solve(self, water):
        self.highs.changeRowsBounds(4, FOUR, water, water)
        self.highs.run()
        if self.highs.getModelStatus().name != "kOptimal":
            self.highs.clearSolver()
            self.highs.run()
        return self.highs.getObjectiveValue(), self.highs.getSolution()

    def add_cut(self, point, cost, slopes):
        columns = np.arange(5, dtype=np.int32)
        self.highs.addRow(cost - slopes @ point, np.inf, 5, columns, np.append(-slopes, 1))


def bounds(system, months, seconds):
    """The time and the lower bound after each pass."""
    began, rng, found = time.perf_counter(), np.random.default_rng(0), []
    stages, first = [Month(system, t % 12) for t in range(months)], system.opening + JANUARY
    while time.perf_counter() - began < seconds:
        levels = [np.array(stages[0].solve(first)[1].col_value[:4])]
        for stage in stages[1:-1]:
            levels.append(
                np.array(stage.solve(levels[-1] + rng.choice(stage.inflows))[1].col_value[:4])
            )
        for earlier, stage, level in reversed(list(zip(stages, stages[1:], levels))):
            costs, solutions = zip(*(stage.solve(level + inflow) for inflow in stage.inflows))
            slopes = np.mean([solution.row_dual[:4] for solution in solutions], axis=0)
            earlier.add_cut(level, np.mean(costs), slopes)
        found.append((time.perf_counter() - began, stages[0].solve(first)[0]))
    return np.array(found)
