"""The learned cost of everything after the first step, as the user holds it."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.errors import ModelError, finite_vector, whole_number
from pyomo_ctg.io import ctg_file
from pyomo_ctg.io.keras import export_network, import_network
from pyomo_ctg.naming import by_name
from pyomo_ctg.surrogates.approximation import Approximation
from pyomo_ctg.surrogates.base import Surrogate
from pyomo_ctg.surrogates.quadratic import Quadratic
from pyomo_ctg.surrogates.record import Bounds, Contents, Samples, Training, Validation
from pyomo_ctg.surrogates.summary import summarise
from pyomo_ctg.types import NamedValues, Pair

if TYPE_CHECKING:
    import keras


def default_names(size: int) -> tuple[str, ...]:
    """For arguments that were given no names, and so go by position."""
    return tuple(f"x{i}" for i in range(size))


class CostToGo:
    """The convex function ``quadratic(x) + value(x) + penalty * feasibility(x)``.

    It is always a cost to minimise, also for a model that maximises, and is infinite where the
    tail's hard constraints are known not to hold. Get one from :func:`learn`, :func:`load`,
    :func:`fit_table` or :func:`from_keras`, and print it for a summary. From the recursive method
    it also holds what follows each later step, for a controller that is called with ``step``.

    Attributes
    ----------
    names : tuple of str
        Its arguments: the states, then what is lifted, then the parameters that reach the tail.
    steps : int
        The number of exact steps that come before it.
    region : pair of arrays
        The lower and upper corner of the box that holds its samples.
    training : Training
        How it came about.
    validation : Validation or None
        Its error in the move, at states that training never saw.
    bounds : Bounds or None
        What the recursive method found out about the optimal cost.

    Examples
    --------
    >>> cost_to_go = ctg.learn(problem)
    >>> cost_to_go.names, cost_to_go.is_lower_bound
    (('level',), True)
    >>> cost_to_go([0.5]) > cost_to_go([0.8])
    True
    """

    def __init__(
        self,
        surrogate: Surrogate,
        quadratic: Quadratic | None = None,
        feasibility: Surrogate | None = None,
        *,
        penalty: float = 0.0,
        names: Sequence[str] | None = None,
        steps: int = 1,
    ) -> None:
        function, size = Approximation.of(surrogate, quadratic), surrogate.size
        if feasibility is not None:
            function = dataclasses.replace(function, feasibility=feasibility)
        names = default_names(size) if names is None else tuple(names)
        if len(names) != size:
            raise ModelError(
                f"The surrogate takes {size} inputs, but there are {len(names)} names. Give one "
                "each."
            )
        anywhere = np.full(size, -np.inf), np.full(size, np.inf)
        steps = whole_number(steps, "steps", 1)
        self._take(Contents(function, names, steps, Samples.empty(size), anywhere, Training()))
        self.penalty = penalty

    def _take(self, contents: Contents) -> None:
        self._contents = contents
        self.names: tuple[str, ...] = contents.names
        self.steps: int = contents.steps
        self.region: Pair = contents.region
        self.training: Training = contents.training
        self.validation: Validation | None = contents.validation
        self.bounds: Bounds | None = contents.bounds

    @classmethod
    def from_contents(cls, contents: Contents) -> CostToGo:
        """For the other parts of this package.

        :meta private:
        """
        made = cls.__new__(cls)
        made._take(contents)  # noqa: SLF001  # of its own class
        return made

    @property
    def contents(self) -> Contents:
        """For the other parts of this package. It may change between releases.

        :meta private:
        """
        return dataclasses.replace(
            self._contents,
            names=self.names,
            steps=self.steps,
            region=self.region,
            training=self.training,
            validation=self.validation,
            bounds=self.bounds,
        )

    @property
    def _function(self) -> Approximation:
        return self._contents.approximation

    @_function.setter
    def _function(self, function: Approximation) -> None:
        # The later steps were learned for the function as it was.
        self._contents = dataclasses.replace(self._contents, approximation=function, later=())

    @property
    def quadratic(self) -> Quadratic:
        """The part ``x @ matrix @ x + linear @ x + constant``, with those three attributes."""
        return self._function.quadratic

    @quadratic.setter
    def quadratic(self, quadratic: Quadratic) -> None:
        value = self._function.value.for_any_quadratic()
        self._function = dataclasses.replace(self._function, quadratic=quadratic, value=value)

    @property
    def penalty(self) -> float:
        """The cost per unit of violation in the tail. It may be changed after training.

        That drops the cost-to-go of every later step, which was learned for the old one.
        """
        return self._function.penalty

    @penalty.setter
    def penalty(self, penalty: float) -> None:
        if not isinstance(penalty, Real) or not 0 <= float(penalty) < np.inf:
            raise ModelError(f"penalty must be a finite number, zero or more, not {penalty!r}.")
        if float(penalty) != self.penalty:
            self._function = dataclasses.replace(self._function, penalty=float(penalty))

    @property
    def surrogate(self) -> str:
        """The kind of the value surrogate, such as "cuts"."""
        return self._function.value.kind

    @property
    def is_lower_bound(self) -> bool:
        """Whether the true cost-to-go is nowhere below this one, to the solver's accuracy."""
        return self._contents.is_lower_bound

    def __call__(self, x: NamedValues) -> float | np.ndarray:
        """The whole cost-to-go.

        Parameters
        ----------
        x
            One point in the order of ``names``, or one point per row. Labels go by name.

        Returns
        -------
        float or numpy.ndarray
            One value for each point.

        Raises
        ------
        ValueError
            If a point has the wrong length or labels, or holds NaN or infinity.
        """
        return self._evaluate(self._function, x)

    def value(self, x: NamedValues) -> float | np.ndarray:
        """The cost beyond the quadratic, without the penalty. It is called as the whole is."""
        own = self._function
        return self._evaluate(lambda p: own.remainder(p) - own.penalty * own.feasibility(p), x)

    def feasibility(self, x: NamedValues) -> float | np.ndarray:
        """The least expected violation of the tail's soft limits. Zero means that all can hold."""
        return self._evaluate(self._function.feasibility, x)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, which replaces an earlier one only once it is complete.

        Parameters
        ----------
        path
            The file, by custom with the ending ``.ctg``. :func:`load` opens it again.

        Raises
        ------
        ModelError
            If the file would be larger than 256 MiB.
        OSError
            If it cannot be written.
        """
        ctg_file.write(self.contents, path)

    def _evaluate(
        self, function: Callable[[np.ndarray], np.ndarray], x: NamedValues
    ) -> float | np.ndarray:
        given = by_name(x, self.names, "state")
        if np.ndim(given) == 2 and np.shape(given)[1] == len(self.names):
            points = np.asarray(given, dtype=float)
            for row in points[~np.isfinite(points).all(axis=1)]:
                finite_vector(row, self.names, "state")
            return function(points)
        return float(function(finite_vector(given, self.names, "state")))

    def __repr__(self) -> str:
        return summarise(self.contents)


def load(path: str | os.PathLike) -> CostToGo:
    """Open a file that :meth:`CostToGo.save` wrote. Nothing in it is executed.

    Parameters
    ----------
    path
        A file from this release or from any earlier one.

    Returns
    -------
    CostToGo
        With its samples and records, as it was saved.

    Raises
    ------
    ModelError
        If the file is damaged, foreign, too large or of a newer version.
    OSError
        If it cannot be opened.

    Examples
    --------
    >>> cost_to_go.save("tank.ctg")
    >>> ctg.load("tank.ctg")([0.5]) == cost_to_go([0.5])
    True
    """
    return CostToGo.from_contents(ctg_file.read(path))


def from_keras(
    model: keras.Model,
    names: Sequence[str] | None = None,
    *,
    quadratic: NamedValues | None = None,
    steps: int = 1,
) -> CostToGo:
    """Make a cost-to-go of an input-convex network that was trained in Keras 3.

    Parameters
    ----------
    model
        A Sequential or Functional model that takes one vector and returns one number.
    names
        What the entries of that vector are called. By default they go by position.
    quadratic
        A matrix ``P``, to add ``x @ P @ x`` to the network.
    steps
        The number of exact steps that will come before it.

    Returns
    -------
    CostToGo
        It holds a copy of the weights, and runs without Keras.

    Raises
    ------
    ModelError
        If a layer is quantized or cannot be shown to keep the network convex. It is named.

    Examples
    --------
    >>> import keras
    >>> hinge = keras.layers.Dense(1, "relu", kernel_initializer="ones")
    >>> ctg.from_keras(keras.Sequential([keras.Input((1,)), hinge]), ["level"])([2.0])
    2.0
    """
    known = None if quadratic is None else Quadratic(quadratic)
    return CostToGo(import_network(model), known, names=names, steps=steps)


def to_keras(cost_to_go: CostToGo) -> keras.Model:
    """Export the value network of a cost-to-go.

    Parameters
    ----------
    cost_to_go
        One whose surrogate is "icnn".

    Returns
    -------
    keras.Model
        A float64 Functional model that gives ``cost_to_go.value(x)``.

    Raises
    ------
    ModelError
        If the surrogate is not a network.
    ImportError
        If the ``icnn`` extra is not installed.

    Examples
    --------
    >>> learned = ctg.learn(problem, ctg.Network([4], iterations=100), budget=50)
    >>> ctg.to_keras(learned).output_shape
    (None, 1)
    """
    return export_network(cost_to_go.contents.approximation.value)
