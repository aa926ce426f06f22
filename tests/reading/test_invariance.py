"""No move changes with a model's units, the order of its terms and declarations, or its names.

PYOMO_CTG_DRAWS sets the number of draws for the tree. A tenth as many are learned and exported.
"""

import dataclasses
import os
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from plants import full, learn, short
from random_plants import ExtensiveForm, draw_plant
from random_rewriting import rewrite
from random_styles import Writer, draw_style

import pyomo_ctg as ctg

DRAWS = int(os.environ.get("PYOMO_CTG_DRAWS", 60))
SEEDS = st.integers(0, 10**9)


def drawn(seed):
    """Without soft limits, every variable and row can have units of its own."""
    rng = np.random.default_rng(seed)
    plant, is_soft = draw_plant(rng), rng.random() < 0.5
    plant = plant if is_soft else dataclasses.replace(plant, has_limits=False)
    return Writer(plant, draw_style(rng, plant)), rng, is_soft


def check_tree(seed):
    writer, rng, is_soft = drawn(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ctg.ModelWarning)
        new = rewrite(writer, rng, is_soft)
        warnings.filterwarnings("ignore", "With penalty=")  # it is low on purpose
        new.problem.verify()
    step = full(new.problem).solve(writer.plant.start * new.states, writer.values * new.parameters)
    move, cost = ExtensiveForm(writer.plant).solve()
    assert step.u / new.inputs == pytest.approx(move, abs=2e-4)
    assert step.cost / new.cost == pytest.approx(writer.sense * cost, rel=1e-6, abs=1e-6)


@settings(max_examples=DRAWS)
@given(seed=SEEDS)
def test_tree_equals_the_extensive_form(seed):
    check_tree(seed)
