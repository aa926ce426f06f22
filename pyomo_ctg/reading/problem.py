"""The user's model, read once into stages."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_ctg.errors import ModelError
from pyomo_ctg.multistage.model import StagedModel
from pyomo_ctg.multistage.regions import Box
from pyomo_ctg.multistage.risk import EXPECTATION, RiskMeasure
from pyomo_ctg.reading.explanation import explain, summarise
from pyomo_ctg.reading.keys import as_keys, by_names
from pyomo_ctg.reading.original import on_a_clone
from pyomo_ctg.reading.reader import Reading, read
from pyomo_ctg.reading.source import LIMITS, Request
from pyomo_ctg.reading.uncertainty import Uncertainty
from pyomo_ctg.reading.verification import Verification, verify
from pyomo_ctg.reading.version1 import Version1Reading
from pyomo_ctg.types import Keys, NamedValues, SetMember

# What the user has set beside the reading, or since.
_SETTINGS = "risk", "region", "parameter_region", "wide_bounds"
_PENALTY = 1e4

Penalty = float | Mapping[Keys, float] | None


class Problem:
    """A deterministic full-horizon Pyomo model, with its uncertainty, as a sequence of stages.

    The model is copied as it stands. It is never changed, and later changes to it are not seen.

    Parameters
    ----------
    model
        A ConcreteModel with one active objective.
    time
        Its set of time points, in their order. They may be numbers, timestamps, names or pairs.
    states
        The variables measured at the first time. Default: the differential variables, less any
        that the others determine.
    inputs
        The variables decided before the outcome of their step is known.
    uncertainty
        An :class:`Uncertainty`, or a list with one (or None) for each step.
    robust_horizon
        How many steps branch. Default: all.
    penalty
        The cost per unit of violating a soft limit. None keeps every constraint hard. A dict ranks
        the limits, as in ``{m.temp: 1e5, m.spec: 10}``: a key is a constraint, or a variable for
        the limits on it alone. Limits that it does not name keep the default.
    region
        ``(lower, upper)``: where the measured state will lie. Default: the state bounds.
    parameters
        Mutable Params or fixed Vars that change between calls of the controller. Each takes one
        value for the whole horizon, unless it is wrapped in a :class:`Forecast`.
    parameter_region
        ``(lower, upper)`` for the parameters that are no forecasts. Default: the bounds of each, or
        the range of the variable that it stands in for.
    sample_points
        The times at which the steps begin and end, from the first time to the last. Default: every
        time point, or under ``pyomo.dae`` the ends of the finite elements.
    here_and_now
        Variables without a time index that are chosen before any outcome, such as a capacity.
    wait_and_see
        Variables without a time index that each scenario sets for itself, such as a billed peak.
    initial
        What stands for each measured state in the model, as in ``{m.level: m.opening}``. A value
        is a mutable Param or a Var that holds the state's value, the state's own first member, or
        the constraint or fixed Var that gives way to it. Default: it is found, and
        :meth:`explain` names it.
    risk
        How the costs of each step's branches combine: :class:`CVaR` or :class:`WorstCase`.
        Default: their mean.
    repeat
        Makes the horizon a cycle, whose last step leads to its first for ever. Each lap costs this
        share of the one before, and 1 minimises the long-run mean. The move then depends on the
        ``step`` of the cycle.
    outputs
        What the sensors read, for :class:`Feedback`: states, other variables or Expressions. Each
        adds a bias to the parameters, which is zero unless it is given or estimated.
    biases
        Where those biases enter: inputs, states, parameters, or outputs that are no states. A dict
        also says how large each may become. The rest are chosen so that all can be told apart, and
        :meth:`explain` names them.

    Raises
    ------
    ModelError
        If the model cannot be split into stages, or the stages would differ from it, or the
        outputs do not show the states. The message names the component at fault.

    Warns
    -----
    ModelWarning
        If the model can be read in two ways. The message says which was taken, and how to choose.

    Examples
    --------
    >>> m = pyo.ConcreteModel()
    >>> m.t, m.inflow = pyo.RangeSet(0, 4), pyo.Param(initialize=0.2, mutable=True)
    >>> m.level, m.drain = pyo.Var(m.t, bounds=(0, 1)), pyo.Var(range(4), bounds=(0, 0.5))
    >>> m.balance = pyo.ConstraintList()
    >>> for t in range(4):
    ...     _ = m.balance.add(m.level[t + 1] == m.level[t] + m.inflow - m.drain[t])
    >>> m.cost = pyo.Objective(expr=sum((m.level[t + 1] - 1) ** 2 for t in range(4)))
    >>> inflow = ctg.Uncertainty([m.inflow], [0.1, 0.3])
    >>> problem = ctg.Problem(m, m.t, [m.level], [m.drain], inflow)
    >>> problem.state_names, problem.problem_class, problem.node_count
    (('level',), 'QP', 31)
    """

    def __init__(
        self,
        model: BlockData,
        time: Keys,
        states: Keys = None,
        inputs: Keys = None,
        uncertainty: Uncertainty | Sequence[Uncertainty | None] | None = None,
        *,
        robust_horizon: int | None = None,
        penalty: Penalty = _PENALTY,
        region: NamedValues | None = None,
        parameters: Keys = None,
        parameter_region: NamedValues | None = None,
        sample_points: Iterable[SetMember] | None = None,
        here_and_now: Keys = None,
        wait_and_see: Keys = None,
        initial: Mapping[Keys, Keys] | None = None,
        risk: RiskMeasure | None = None,
        repeat: float | None = None,
        outputs: Keys = None,
        biases: Keys | Mapping[Keys, float] = None,
    ) -> None:
        if not isinstance(risk, RiskMeasure | None):
            raise ModelError(
                f"risk must be None, CVaR(share, weight) or WorstCase(), not {risk!r}."
            )
        if repeat is not None and not (isinstance(repeat, Real) and 0 < repeat <= 1):
            raise ModelError(
                f"repeat is what a lap costs beside the one before, so it must be above 0 and at "
                f"most 1, not {repeat!r}. Give 1 for the long-run mean, or None for no cycle."
            )
        if inputs is None:
            raise ModelError(
                "Problem needs inputs=[...], the variables that the controller sets. "
                "Pass inputs=[] if every decision sees the outcome of its step first."
            )
        default, prices = _penalties(penalty)
        request = Request(
            model=model,
            time=time,
            states=states,
            inputs=inputs,
            uncertainty=uncertainty,
            robust_horizon=robust_horizon,
            penalty=default,
            region=region,
            parameters=parameters,
            parameter_region=parameter_region,
            sample_points=sample_points,
            here_and_now=here_and_now,
            wait_and_see=wait_and_see,
            initial=_pairs(initial),
            outputs=outputs,
            biases=_ranged(biases),
            prices=prices,
            repeat=None if repeat is None else float(repeat),
        )
        self._reading, self._is_nominal = _read(on_a_clone(request)), False
        risk = EXPECTATION if risk is None or risk.is_neutral else risk
        self._restage(dataclasses.replace(self.staged, risk=risk))
        self._reading.account.warn(stacklevel=2)

    @property
    def staged(self) -> StagedModel:
        """The stages, for the other parts of this package. They may change between releases.

        :meta private:
        """
        return self._reading.staged

    def _restage(self, staged: StagedModel) -> None:
        self._reading = dataclasses.replace(self._reading, staged=staged)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The order of a state vector."""
        return self.staged.state_names

    @property
    def input_names(self) -> tuple[str, ...]:
        """The order of a move."""
        return self.staged.input_names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of a parameter vector.

        After those that were listed come a measured disturbance, its earlier values, and any
        biases. A call may leave the biases out.
        """
        return self.staged.parameter_names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The order of the readings. Without ``outputs``, they are the states."""
        return self.state_names if self.staged.sensors is None else self.staged.sensors.names

    @property
    def lifted_names(self) -> tuple[str, ...]:
        """What crosses the first cut besides the states, in the cost-to-go's order."""
        return self.staged.argument_names(1)[len(self.state_names) :]

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return self.staged.horizon

    @property
    def robust_horizon(self) -> int:
        """The number of steps after which the tree no longer branches."""
        return self.staged.robust_horizon

    @property
    def times(self) -> tuple[Hashable, ...]:
        """The time points at which the steps begin and end."""
        return self.staged.times

    @property
    def penalty(self) -> float | None:
        """The cost per unit of violating a soft limit without its own, or None if all are hard."""
        return self.staged.penalty

    @penalty.setter
    def penalty(self, penalty: Penalty) -> None:
        # Which limits are soft depends on it, so the model is read again.
        (default, prices), old = _penalties(penalty), self.staged
        request = self._reading.original.request
        prices = [(by_names(key, "penalty", LIMITS), price) for key, price in prices]
        self._reading = _read(dataclasses.replace(request, penalty=default, prices=prices))
        settings = {name: getattr(old, name) for name in _SETTINGS}
        settings["units"] = dataclasses.replace(old.units, limits=self.staged.units.limits)
        staged = dataclasses.replace(self.staged, **settings)
        self._restage(staged.nominal() if self._is_nominal else staged)

    @property
    def region(self) -> Box:
        """Where the measured state will lie. It unpacks as ``(lower, upper)``."""
        return self.staged.region

    @region.setter
    def region(self, region: NamedValues) -> None:
        box = Box.given(region, self.state_names, "region")
        units = self.staged.units.within(box)
        self._restage(dataclasses.replace(self.staged, region=box, units=units, wide_bounds=[]))

    @property
    def parameter_region(self) -> Box:
        """Where the parameters will lie. It unpacks as ``(lower, upper)``."""
        return self.staged.parameter_region

    @parameter_region.setter
    def parameter_region(self, region: NamedValues) -> None:
        old, listed = self.parameter_region, self.staged.listed_names
        try:
            box = Box.given(region, listed, "parameter_region") + old.part(old.names[len(listed) :])
        except ModelError:
            box = Box.given(region, old.names, "parameter_region")
        units = self.staged.units.within(box)
        self._restage(dataclasses.replace(self.staged, parameter_region=box, units=units))

    @property
    def initial_state(self) -> np.ndarray:
        """The state at which the model itself starts."""
        return self.staged.initial_state

    @property
    def node_count(self) -> int:
        """The number of nodes in the full scenario tree, root included."""
        return self.staged.node_count

    @property
    def problem_class(self) -> str:
        """LP, QP, convex QCQP or NLP."""
        return self.staged.convexity(0).name

    def nominal(self) -> Problem:
        """The same problem on a single path, with uncertain data at its values in the model.

        Returns
        -------
        Problem
            Its :func:`tree_model` is nominal MPC.

        Examples
        --------
        >>> problem.nominal().node_count
        5
        """
        twin = copy.copy(self)
        twin._restage(self.staged.nominal())  # noqa: SLF001  # of its own class
        twin._is_nominal = True  # noqa: SLF001
        return twin

    def explain(self) -> str:
        """Say what was decided in reading the model, in the model's own names.

        Returns
        -------
        str
            Which variable is the move, what is known when, what is lifted, soft, hard and left out.

        Examples
        --------
        >>> print(problem.explain())
        Steps
          4, from 0 to 4; the first ends at 1
        Measured state
          level[0]
        Held in the model by
          level: the Var 'level[0]', which the model leaves free
        The move
          drain[0]
        ...
        """
        return explain(self._reading)

    def verify(self) -> Verification:
        """Solve a clone of the model itself, and compare its move and cost with the stages'.

        Both take the uncertain data at its values in the model. They are compared at the model's
        own state and at others from the region, with only what holds the states changed.

        Returns
        -------
        Verification
            The two answers from the first of those states that has an optimum.

        Raises
        ------
        ModelError
            If they differ. The message names the component.

        Warns
        -----
        ModelWarning
            If the penalty is too small to hold a limit that could be held, or no state has an
            optimum.

        Examples
        --------
        >>> found = problem.verify()
        >>> abs(found.cost - found.direct_cost) < 1e-6
        True
        """
        return verify(self._reading)

    def __repr__(self) -> str:
        return summarise(self.staged)


def stages_of(problem: Problem) -> StagedModel:
    """The stages of an argument that should be a Problem."""
    if not isinstance(problem, Problem):
        raise ModelError(
            f"A Problem is needed, not a {type(problem).__name__}. Wrap your model first: "
            "Problem(model, time=..., states=[...], inputs=[...])."
        )
    return problem.staged


def _read(request: Request) -> Reading:
    reading = read(request)
    if request.outputs is not None or reading.written:  # no file of version 1 has such a model
        return reading
    staged = dataclasses.replace(reading.staged, version1=Version1Reading(reading.original))
    return dataclasses.replace(reading, staged=staged)


def _pairs(initial: Mapping[Keys, Keys] | None) -> list[tuple[Keys, Keys]]:
    if initial is not None and not isinstance(initial, Mapping):
        raise ModelError(
            "initial must be a dict from each state to what holds it, as in {m.level: m.opening}."
        )
    return [] if initial is None else list(initial.items())


def _penalties(penalty: Penalty) -> tuple[float | None, list[tuple[Keys, float]]]:
    """The default, and the keys that have their own."""
    if isinstance(penalty, Mapping):
        rule = "The penalty of '{}' must be a positive number"
        return _PENALTY, [(key, _positive(own, rule.format(key))) for key, own in penalty.items()]
    rule = "penalty must be a positive number, a dict of them or None"
    return None if penalty is None else _positive(penalty, rule), []


def _ranged(biases: Keys | Mapping[Keys, float]) -> list[tuple[Keys, float | None]]:
    if isinstance(biases, Mapping):
        rule = "The range of the bias on '{}' must be a positive number"
        return [(key, _positive(size, rule.format(key))) for key, size in biases.items()]
    return [(key, None) for key in as_keys(biases)]


def _positive(number: float, rule: str) -> float:
    if not (isinstance(number, Real) and 0 < float(number) < np.inf):
        raise ModelError(f"{rule}, not {number!r}.")
    return float(number)
