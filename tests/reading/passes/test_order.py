"""The passes declare all that their order rests on."""

import functools
import operator
import re
from pathlib import Path

import numpy as np
import pytest
from plants import integrator
from random_plants import draw_plant
from random_styles import Writer, draw_style
from reading_passes import after, flat_model

from pyomo_ctg.multistage.fingerprint import fingerprint
from pyomo_ctg.reading import reader
from pyomo_ctg.reading.findings import Found
from pyomo_ctg.reading.passes import history, schedule, softening
from pyomo_ctg.reading.reader import PASSES


def test_each_finding_comes_from_one_pass():
    finds = [own.finds for own in PASSES if own.finds]
    assert sorted(finds, key=lambda found: found.value) == [found for found in Found if found]


def test_pass_that_runs_too_early_is_refused():
    with pytest.raises(RuntimeError, match=r"assign_steps runs too early: it needs .*TOTALS"):
        schedule.assign_steps(flat_model(integrator()))


def test_pass_that_runs_too_late_is_refused():
    flat = after(softening.soften, integrator())
    with pytest.raises(RuntimeError, match=r"find_history runs too late: .*SOFT_LIMITS"):
        history.find_history(flat)
    with pytest.raises(RuntimeError, match="soften runs too late"):
        softening.soften(flat)


def allowed_order(rng):
    """A random one of those that the declarations allow."""
    waiting, order, found = list(PASSES), [], Found.NOTHING

    def is_ready(own):
        awaited = functools.reduce(operator.or_, (p.before for p in waiting))
        return own.needs in found and not own.finds & awaited

    while waiting:
        order.append(rng.choice([own for own in waiting if is_ready(own)]))
        waiting.remove(order[-1])
        found |= order[-1].finds
    return order


@pytest.mark.parametrize("seed", range(40))
def test_any_allowed_order_gives_the_same_reading(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    plant = draw_plant(rng)
    writer, order = Writer(plant, draw_style(rng, plant)), allowed_order(rng)

    def reading():
        problem = writer.problem()
        explained = sorted(str(problem.explain()).splitlines())
        return fingerprint(problem.staged, 0), problem.staged.argument_names(1), explained

    expected = reading()
    assert order != list(PASSES)
    monkeypatch.setattr(reader, "PASSES", order)
    assert reading() == expected


def test_each_pass_has_a_test_of_its_own():
    tests = "".join(file.read_text() for file in Path(__file__).parent.glob("test_*.py"))
    assert [own.name for own in PASSES if not re.search(f"def test_{own.name}_", tests)] == []
