"""One random plant, written in a random mix of styles, against its tree written out by hand.

PYOMO_CTG_DRAWS sets the number of draws.
"""

import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent import picture
from plants import full
from random_plants import ExtensiveForm, draw_plant
from random_styles import Writer, draw_style

import pyomo_ctg as ctg


def check_draw(seed):
    rng = np.random.default_rng(seed)
    plant = draw_plant(rng)
    writer = Writer(plant, draw_style(rng, plant))
    before = picture(writer.m)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ctg.ModelWarning)
        problem = writer.problem()
        warnings.filterwarnings("ignore", "With penalty=")  # it is low on purpose
        problem.verify()
    step = full(problem).solve(plant.start, writer.values)
    move, cost = ExtensiveForm(plant).solve()
    assert step.cost == pytest.approx(writer.sense * cost, rel=1e-6, abs=1e-6)
    assert step.u == pytest.approx(move, abs=2e-4)
    assert picture(writer.m) == before


@pytest.mark.slow
@settings(max_examples=int(os.environ.get("PYOMO_CTG_DRAWS", 60)))
@given(seed=st.integers(0, 10**9))
def test_tree_equals_the_extensive_form(seed):
    check_draw(seed)
