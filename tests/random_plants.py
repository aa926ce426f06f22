"""A random linear plant, and its scenario tree written out by hand for Clarabel."""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

PENALTY, STATE_LIMIT, INPUT_LIMIT, SHORTAGE_PRICE = 50.0, 1.5, 0.7, 400.0


@dataclass
class Plant:
    """x' = A x + gain * B u[k - delay] + echo * x[k - 1] + noise + drift[k] - sale."""

    A: np.ndarray
    B: np.ndarray
    drift: np.ndarray
    noise: np.ndarray  # one row per branch; the last two columns are the gain and the demand
    weights: np.ndarray
    branching: list  # the steps that branch
    horizon: int
    block: int  # steps for which an input is held
    delay: int
    echo: float
    move_weight: float
    abs_weight: float
    has_limits: bool  # on the states
    has_sales: bool  # chosen after the outcome, up to the demand
    has_shortage: bool  # the demand less the first input, which may not be negative
    has_closing_price: bool  # the demand times the state that a step leaves
    peak: str | None  # of the first state
    is_cyclic: bool
    start: np.ndarray
    past_inputs: np.ndarray  # latest first
    past_state: np.ndarray

    @property
    def nominal(self):
        return np.r_[np.zeros(len(self.A)), 1.0, 0.5]

    @property
    def memory(self):
        return max(self.delay, int(self.move_weight > 0))


def draw_plant(rng):
    def sometimes(chance=0.25):
        return bool(rng.random() < chance)

    is_cyclic, horizon = sometimes(0.12), int(rng.integers(3, 6))
    n, m = (1, 1) if is_cyclic else rng.integers(1, 3, 2)
    count, first = int(rng.integers(2, 4)), int(rng.integers(0, 2))
    branching = list(range(first, min(first + rng.integers(0, 3), horizon - is_cyclic)))
    block = 2 if sometimes(0.2) and not is_cyclic else 1
    has_memory = block == 1 and not is_cyclic
    return Plant(
        A=rng.normal(0, 0.5, (n, n)),
        B=rng.uniform(0.5, 1.5, (n, m)) * rng.choice([-1, 1], (n, m)),
        drift=rng.normal(0, 0.2, (horizon, n)) * sometimes(),
        noise=np.c_[
            rng.normal(0, 0.3, (count, n)), rng.uniform(0.5, 1.5, count), rng.uniform(0.1, 1, count)
        ],
        weights=rng.dirichlet(np.full(count, 5.0)),
        branching=branching,
        horizon=horizon,
        block=block,
        delay=int(rng.integers(1, 3)) if has_memory and sometimes() else 0,
        echo=0.3 if has_memory and sometimes() else 0.0,
        move_weight=0.8 if has_memory and sometimes() else 0.0,
        abs_weight=0.3 * sometimes(),
        has_limits=sometimes(0.7),
        has_sales=sometimes(),
        has_shortage=sometimes(0.15) and not is_cyclic,
        has_closing_price=sometimes() and not is_cyclic,  # in a cycle, to close is to open
        peak=rng.choice(["wait_and_see", "here_and_now"]) if sometimes() else None,
        is_cyclic=is_cyclic,
        start=rng.uniform(-1.4, 1.4, n),
        past_inputs=rng.uniform(-0.5, 0.5, (2, m)),
        past_state=rng.uniform(-1, 1, n),
    )


class ExtensiveForm:
    """Every quantity is a row of coefficients, of which the first is the constant."""

    SIZE = 1500

    def __init__(self, plant):
        self.plant, self.count, self.one = plant, 1, np.eye(1, self.SIZE)[0]
        self.scenarios, self.below, self.equal = [], [], []
        self.capacity = self.variables(1)[0] if plant.peak == "here_and_now" else None
        self.start, self.move = np.outer(plant.start, self.one), None
        inputs = [np.outer(past, self.one) for past in plant.past_inputs]
        states, nothing = [self.start, np.outer(plant.past_state, self.one)], 0 * self.one
        self.grow(0, 1.0, states, inputs, [], nothing[None], nothing)

    def variables(self, count, lower=None, upper=None):
        rows = np.eye(count, self.SIZE, self.count)
        self.count += count
        self.below += [] if lower is None else list(lower * self.one - rows)
        self.below += [] if upper is None else list(rows - upper * self.one)
        return rows

    def grow(self, k, chance, states, inputs, heights, roots, linear):
        """The path so far costs ``linear`` plus the squares of the ``roots``."""
        plant, one, (x, before) = self.plant, self.one, states[:2]
        if k == plant.horizon:
            self.equal += list(x - self.start) if plant.is_cyclic else []
            if plant.peak:
                peak = self.variables(1)[0] if self.capacity is None else self.capacity
                self.below += [height - peak for height in heights]
                linear = linear + 0.7 * peak
            self.scenarios.append((chance, roots, linear))
            return
        limit = 50 if plant.is_cyclic else INPUT_LIMIT
        u = inputs[0] if k % plant.block else self.variables(plant.B.shape[1], -limit, limit)
        self.move = u if k == 0 else self.move
        roots = np.vstack([roots, 0.5**0.5 * u, plant.move_weight**0.5 * (u - inputs[0])])
        if plant.abs_weight:
            size = self.variables(len(u))
            self.below += [*(u - size), *(-u - size)]
            linear = linear + plant.abs_weight * size.sum(axis=0)
        outcomes = zip(plant.noise, plant.weights) if k in plant.branching else [(plant.nominal, 1)]
        for (*noise, gain, demand), weight in outcomes:
            own = linear.copy()
            following = plant.A @ x + gain * plant.B @ [u, *inputs][plant.delay]
            following += plant.echo * before + np.outer(noise + plant.drift[k], one)
            if plant.has_sales:
                sale = self.variables(1, 0, demand)[0]
                following[0] -= sale
                own -= 0.4 * sale
            if plant.has_shortage:
                self.below.append(u[0] - demand * one)
                own += SHORTAGE_PRICE * (demand * one - u[0])
            if plant.has_limits:
                slack = self.variables(len(x), 0)
                self.below += [*(following - slack - STATE_LIMIT * one)]
                self.below += [*(-following - slack - STATE_LIMIT * one)]
                own += PENALTY * slack.sum(axis=0)
            own += plant.has_closing_price * demand * following[0]
            past = [following, x], [u, *inputs], [*heights, following[0]]
            self.grow(k + 1, chance * weight, *past, np.vstack([roots, following]), own)

    def solve(self):
        """The first move and the expected cost."""
        own = slice(self.count)
        squares = sum(p * roots[:, own].T @ roots[:, own] for p, roots, _ in self.scenarios)
        return self.minimise(squares, sum(p * linear for p, _, linear in self.scenarios), [])

    def solve_worst_case(self):
        """The first move and the cost of the costliest scenario."""
        worst, cones = self.variables(1)[0], []
        for _, roots, linear in self.scenarios:
            room = worst - linear  # is at least |roots|^2
            cones.append(np.vstack([room + self.one, room - self.one, 2 * roots]))
        return self.minimise(np.zeros((self.count, self.count)), worst, cones)

    def minimise(self, squares, linear, cones):
        count = self.count
        rows = np.vstack([*self.equal, *self.below, *(-cone for cone in cones)])[:, :count]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        result = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(2 * squares[1:, 1:])),
            2 * squares[0, 1:] + linear[1:count],
            sparse.csc_matrix(rows[:, 1:]),
            -rows[:, 0],
            [
                clarabel.ZeroConeT(len(self.equal)),
                clarabel.NonnegativeConeT(len(self.below)),
                *(clarabel.SecondOrderConeT(len(cone)) for cone in cones),
            ],
            settings,
        ).solve()
        assert "Solved" in str(result.status)
        return self.move[:, 1:count] @ result.x, result.obj_val + squares[0, 0] + linear[0]
