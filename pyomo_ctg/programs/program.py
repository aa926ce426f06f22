"""A convex problem as matrices, with arguments that change between solves."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Program:
    """Over ``v``, the unknowns followed by the arguments::

        minimise    v @ hessian @ v / 2 + linear @ v + constant
        subject to  lower <= rows @ v + (the squares that each row owns) <= upper
                    floor <= unknowns <= ceiling

    A square is an entry of ``(factors @ v) ** 2``; ``owners`` gives its row. A row that owns
    squares has no lower side. ``outputs @ v + offsets`` is what the caller wants to read.
    """

    hessian: sparse.csr_matrix
    linear: np.ndarray
    constant: float
    rows: sparse.csr_matrix
    lower: np.ndarray
    upper: np.ndarray
    factors: sparse.csr_matrix
    owners: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    outputs: sparse.csr_matrix
    offsets: np.ndarray
    centre: np.ndarray  # a typical value of each entry of v
    spread: np.ndarray  # and how far it typically moves; NaN if not known

    @property
    def unknowns(self) -> int:
        return len(self.floor)

    @property
    def arguments(self) -> int:
        return len(self.linear) - len(self.floor)

    @property
    def is_linear(self) -> bool:
        return not (self.hessian.nnz or len(self.owners))

    def cost(self, v: np.ndarray) -> float:
        return float(v @ (self.hessian @ v / 2 + self.linear) + self.constant)

    def activity(self, v: np.ndarray) -> np.ndarray:
        """The value of each row."""
        return self.rows @ v + np.bincount(self.owners, (self.factors @ v) ** 2, len(self.lower))

    def slope(self, v: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """The gradient of the Lagrangian. At an optimum its last part is the optimal cost's."""
        slope = self.hessian @ v + self.linear + duals @ self.rows
        if len(self.owners):
            slope += (2 * duals[self.owners] * (self.factors @ v)) @ self.factors
        return slope

    def minimising_output(self, number: int) -> Program:
        """The same constraints, with an output as the cost."""
        return dataclasses.replace(
            self,
            hessian=sparse.csr_matrix(self.hessian.shape),
            linear=self.outputs[number].toarray().ravel(),
            constant=float(self.offsets[number]),
        )

    def part(self, rows: np.ndarray, columns: np.ndarray) -> Program:
        """Only the marked rows and entries of ``v``. Rows that own squares must be among them."""
        unknowns = columns[: self.unknowns]
        return Program(
            hessian=self.hessian[columns][:, columns],
            linear=self.linear[columns],
            constant=self.constant,
            rows=self.rows[rows][:, columns],
            lower=self.lower[rows],
            upper=self.upper[rows],
            factors=self.factors[:, columns],
            owners=np.cumsum(rows)[self.owners] - 1,
            floor=self.floor[unknowns],
            ceiling=self.ceiling[unknowns],
            outputs=self.outputs[:, columns],
            offsets=self.offsets,
            centre=self.centre[columns],
            spread=self.spread[columns],
        )

    def with_unknowns(self, costs: np.ndarray, floor: float | np.ndarray) -> Program:
        """The same program with further unknowns after its own, which no row uses yet."""
        count, size, at = len(costs), len(self.linear), self.unknowns
        places = np.arange(size) + count * (np.arange(size) >= at)
        widen = sparse.csr_matrix((np.ones(size), (np.arange(size), places)), (size, size + count))
        return dataclasses.replace(
            self,
            hessian=(widen.T @ self.hessian @ widen).tocsr(),
            linear=np.insert(self.linear, at, costs),
            rows=self.rows @ widen,
            factors=self.factors @ widen,
            floor=np.append(self.floor, np.full(count, floor)),
            ceiling=np.append(self.ceiling, np.full(count, np.inf)),
            outputs=self.outputs @ widen,
            centre=np.insert(self.centre, at, np.zeros(count)),
            spread=np.insert(self.spread, at, np.full(count, np.nan)),
        )

    def with_arguments(self, columns: sparse.spmatrix, spread: np.ndarray) -> Program:
        """The same program with further arguments, which enter only the rows."""
        zeros, size = np.zeros(len(spread)), len(self.linear)
        widen = sparse.eye(size, size + len(spread), format="csr")
        return dataclasses.replace(
            self,
            hessian=(widen.T @ self.hessian @ widen).tocsr(),
            linear=np.append(self.linear, zeros),
            rows=sparse.hstack([self.rows, columns], format="csr"),
            factors=self.factors @ widen,
            outputs=self.outputs @ widen,
            centre=np.append(self.centre, zeros),
            spread=np.append(self.spread, spread),
        )

    def with_rows(self, rows: sparse.spmatrix, lower: np.ndarray, upper: np.ndarray) -> Program:
        return dataclasses.replace(
            self,
            rows=sparse.vstack([self.rows, rows], format="csr"),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
        )


def with_elastic_rows(program: Program, prices: np.ndarray) -> tuple[Program, np.ndarray]:
    """The program that pays only for breaking its rows, and the row of each slack that it adds."""
    count, size = program.unknowns, len(program.linear)
    free = dataclasses.replace(
        program, hessian=sparse.csr_matrix((size, size)), linear=np.zeros(size), constant=0.0
    )
    above, below = (np.flatnonzero(np.isfinite(side)) for side in (free.upper, free.lower))
    rows, signs = np.append(above, below), np.repeat([-1.0, 1.0], [len(above), len(below)])
    wide = free.with_unknowns(prices[rows], floor=0.0)
    slacks = sparse.csr_matrix((signs, (rows, count + np.arange(len(rows)))), wide.rows.shape)
    return dataclasses.replace(wide, rows=wide.rows + slacks), rows
