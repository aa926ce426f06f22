"""The controllers that the paper sets beside a convex cost-to-go."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pyomo_ctg.blocks.models import one_step_model
from pyomo_ctg.control.controller import Controller
from pyomo_ctg.cost_to_go import CostToGo
from pyomo_ctg.errors import ModelError
from pyomo_ctg.learning.fit.network.shape import Network
from pyomo_ctg.learning.fit.network.training import Data, Trainer, tensorflow
from pyomo_ctg.naming import by_name
from pyomo_ctg.reading.problem import Problem
from pyomo_ctg.surrogates.arrays import checked
from pyomo_ctg.surrogates.cuts import Cuts
from pyomo_ctg.surrogates.expressions import affine
from pyomo_ctg.surrogates.icnn.expression import softplus
from pyomo_ctg.types import NamedValues

if TYPE_CHECKING:
    from tensorflow import Tensor

_BATCH = 50  # the paper's


def quadratic_alone(problem: Problem, cost_to_go: CostToGo) -> Controller:
    """The same exact steps, followed by the quadratic and nothing learned.

    Parameters
    ----------
    problem, cost_to_go
        As for :func:`~pyomo_ctg.one_step_model`.

    Returns
    -------
    Controller

    Examples
    --------
    >>> ctg.evaluation.quadratic_alone(problem, cost_to_go)
    Controller(1-step model, solver: compiled)
    """
    return Controller(one_step_model(problem, _without_value(cost_to_go)))


def _without_value(cost_to_go: CostToGo, *, keeps_limits: bool = False) -> CostToGo:
    nothing = Cuts.zero(len(cost_to_go.names))
    feasibility = cost_to_go.contents.approximation.feasibility if keeps_limits else None
    penalty, names, steps = cost_to_go.penalty * keeps_limits, cost_to_go.names, cost_to_go.steps
    return CostToGo(
        nothing, cost_to_go.quadratic, feasibility, penalty=penalty, names=names, steps=steps
    )


def ordinary_network(
    problem: Problem,
    cost_to_go: CostToGo,
    seed: int = 0,
    *,
    width: int = 20,
    iterations: int = 3000,
) -> Controller:
    """The value refitted to the same samples by a network whose weights may have any sign.

    The step is then a non-convex NLP. Softplus units keep it smooth enough for its solver.

    Parameters
    ----------
    problem, cost_to_go
        A problem, and what :func:`~pyomo_ctg.learn` returned for it.
    seed
        For the first weights.
    width, iterations
        Of the one hidden layer, and of L-BFGS.

    Returns
    -------
    Controller

    Raises
    ------
    ModelError
        If the cost-to-go holds no samples.

    Examples
    --------
    >>> ctg.evaluation.ordinary_network(problem, cost_to_go, width=3, iterations=50).solver
    'newton'
    """
    samples = cost_to_go.contents.samples.solved
    if not len(samples):
        raise ModelError("This cost-to-go holds no samples to fit. Pass one from learn.")
    points = samples.points
    values = samples.costs - cost_to_go.quadratic(points) - cost_to_go.penalty * samples.violations
    corner = points.min(axis=0)
    widths = np.ptp(points, axis=0)
    height = float(np.ptp(values)) or 1.0
    widths[widths == 0] = 1.0
    scaled, size = (points - corner) / widths, points.shape[1]
    data = Data(
        scaled,
        values / height,
        0 * scaled,
        np.ones(len(points)),
        0 * scaled[:, None],
        np.zeros(size),
    )
    shape = Network((width,), "softplus", gradients=False, optimiser="lbfgs", iterations=iterations)
    trainer = Trainer(shape, data, np.random.default_rng(seed))
    trainer.lower[:] = -np.inf
    trainer.train()
    first, _, bias, skip, last, end = trainer.split(trainer.vector)

    model = one_step_model(problem, _without_value(cost_to_go, keeps_limits=True))
    for leaf in model.tree.leaves:
        x = [(v - float(a)) / float(b) for v, a, b in zip(leaf.state, corner, widths)]
        units = [softplus(affine(row, x, shift)) for row, shift in zip(first, bias)]
        output = affine(np.append(skip, last), x + units, end[0])
        model.objective.expr += problem.staged.sense * leaf.probability * height * output
    return Controller(model)


def imitation_policy(
    problem: Problem,
    states: NamedValues,
    moves: NamedValues,
    seed: int = 0,
    *,
    width: int = 20,
    iterations: int = 20_000,
) -> Callable[[np.ndarray], np.ndarray]:
    """A tanh network from state to move, trained by Nadam on batches of 50 of the given pairs.

    Its last tanh spans the input limits. It knows nothing of the limits on the states.

    Parameters
    ----------
    problem
        It gives the names and the input limits.
    states, moves
        The pairs to imitate, one per row.
    seed
        For the first weights and the batches.
    width, iterations
        Of the one hidden layer, and of Nadam.

    Returns
    -------
    callable
        From a state to a move.

    Raises
    ------
    ModelError
        If the two tables have the wrong shapes.

    Examples
    --------
    >>> states, moves = [[0.1], [0.9]], [[0.0], [0.2]]
    >>> ctg.evaluation.imitation_policy(problem, states, moves, iterations=10)([0.5]).shape
    (1,)
    """
    tf = tensorflow()
    states = checked(
        by_name(states, problem.state_names, "states"), "states", None, len(problem.state_names)
    )
    moves = checked(
        by_name(moves, problem.input_names, "moves"), "moves", len(states), len(problem.input_names)
    )
    bounds = problem.staged.input_bounds
    lower = np.where(np.isfinite(bounds.lower), bounds.lower, moves.min(axis=0) - 1)
    upper = np.where(np.isfinite(bounds.upper), bounds.upper, moves.max(axis=0) + 1)
    middle, reach = (lower + upper) / 2, (upper - lower) / 2
    centre, spread = states.mean(axis=0), np.where(states.std(axis=0) > 0, states.std(axis=0), 1.0)

    rng, sizes = np.random.default_rng(seed), [states.shape[1], width, moves.shape[1]]
    initial = [
        part
        for a, b in zip(sizes, sizes[1:])
        for part in (rng.normal(0, a**-0.5, (a, b)), np.zeros(b))
    ]
    weights = [tf.keras.Variable(part, dtype="float32") for part in initial]
    x, y = (
        tf.constant(a, tf.float32) for a in ((states - centre) / spread, (moves - middle) / reach)
    )
    optimiser = tf.keras.optimizers.Nadam()
    optimiser.build(weights)

    def descend(i: Tensor, batches: Tensor) -> tuple:
        with tf.GradientTape() as tape:
            hidden = tf.tanh(tf.matmul(tf.gather(x, batches[i]), weights[0]) + weights[1])
            output = tf.tanh(tf.matmul(hidden, weights[2]) + weights[3])
            loss = tf.reduce_mean(tf.square(output - tf.gather(y, batches[i])))
        optimiser.apply(tape.gradient(loss, weights), weights)
        return i + 1, batches

    def train(batches: Tensor) -> tuple:
        return tf.while_loop(lambda i, _: i < iterations, descend, (0, batches))

    tf.function(train, jit_compile=True, autograph=False)(
        rng.integers(len(states), size=(iterations, _BATCH))
    )
    first, bias, last, end = (np.array(weight, float) for weight in weights)
    return lambda state: (
        middle + reach * np.tanh(np.tanh((state - centre) / spread @ first + bias) @ last + end)
    )
