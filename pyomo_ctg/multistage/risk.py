"""How the costs of branches combine into one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

_OBJECTIVE = 0  # the first row, while an epigraph is put together


@dataclass(frozen=True)
class RiskEpigraph:
    """The risk of some ``costs`` is the optimal value of an LP in further variables ``z``::

        minimise    shares @ costs + prices @ z
        subject to  slopes @ costs + coupling @ z <= 0,   z >= floor

    No share or slope is negative, so costs that are convex keep the whole convex.
    """

    shares: np.ndarray
    prices: np.ndarray
    slopes: np.ndarray | sparse.csr_matrix
    coupling: np.ndarray | sparse.csr_matrix
    floor: np.ndarray


class RiskMeasure(ABC):
    """A coherent measure of risk. It is applied at each step, to the branches of that step."""

    @property
    def is_neutral(self) -> bool:
        """Whether it equals the mean.

        :meta private:
        """
        return not len(self.epigraph(np.full(2, 0.5)).prices)

    @abstractmethod
    def weights(self, costs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """The probabilities under which the mean of these costs is their risk.

        The last axis is that of the branches.

        :meta private:
        """

    @abstractmethod
    def epigraph(self, probabilities: np.ndarray) -> RiskEpigraph:
        """The risk as a small LP.

        :meta private:
        """

    def over_tree(self, parents: np.ndarray, probabilities: np.ndarray) -> RiskEpigraph:
        """The nested risk of a tree, over the cost of each node.

        The root comes first, and every node after its parent. Probabilities are conditional.

        :meta private:
        """
        children = defaultdict(list)
        for node, parent in enumerate(parents[1:].tolist(), 1):
            children[parent].append(node)
        # For each node and each z, its coefficient in the objective and in each row.
        of_nodes, of_z = {0: {_OBJECTIVE: 1.0}}, list[dict[int, float]]()
        rows, floor = 1, list[float]()
        for parent, own in sorted(children.items()):
            above, chances = of_nodes[parent], probabilities[own]
            is_sure = len(own) == 1 and above.keys() <= {_OBJECTIVE}
            step = (EXPECTATION if is_sure else self).epigraph(chances)
            of_nodes.update(zip(own, _columns(above, step.shares, step.slopes, rows)))
            of_z += _columns(above, step.prices, step.coupling, rows)
            rows, floor = rows + step.slopes.shape[0], floor + step.floor.tolist()
        on_costs, on_z = _matrix([of_nodes[n] for n in sorted(of_nodes)], rows), _matrix(of_z, rows)
        shares, prices = (matrix[_OBJECTIVE].toarray().ravel() for matrix in (on_costs, on_z))
        return RiskEpigraph(shares, prices, on_costs[1:], on_z[1:], np.array(floor))


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean over the branches."""

    def weights(self, costs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        return np.broadcast_to(probabilities, np.shape(costs))

    def epigraph(self, probabilities: np.ndarray) -> RiskEpigraph:
        nothing, no_rows = np.zeros(0), np.zeros((0, len(probabilities)))
        return RiskEpigraph(probabilities, nothing, no_rows, np.zeros((0, 0)), nothing)


EXPECTATION = Expectation()


def _columns(
    above: dict[int, float], prices: np.ndarray, matrix: np.ndarray, first: int
) -> list[dict[int, float]]:
    """Each variable of a step stands where the step's risk does, and in the step's own rows."""
    return [
        {row: price * share for row, share in above.items() if price}
        | {first + row: column[row] for row in np.flatnonzero(column).tolist()}
        for price, column in zip(prices.tolist(), matrix.T)
    ]


def _matrix(columns: list[dict[int, float]], rows: int) -> sparse.csr_matrix:
    starts = np.cumsum([0, *map(len, columns)])
    places = np.array([row for column in columns for row in column], int)
    values = np.array([value for column in columns for value in column.values()], float)
    return sparse.csc_matrix((values, places, starts), (rows, len(columns))).tocsr()
