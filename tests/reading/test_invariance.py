"""No move changes with a model's units, the order of its terms and declarations, or its names.

PYOMO_CTG_DRAWS sets the number of draws for the tree. A tenth as many are learned and exported.
"""

import dataclasses
import os
import warnings

import numpy as np
import pytest
from c_programs import run_in_c
from hypothesis import example, given, settings
from hypothesis import strategies as st
from plants import full, learn, short
from random_plants import ExtensiveForm, draw_plant
from random_rewriting import rewrite
from random_styles import Writer, draw_style

import pyomo_ctg as ctg

DRAWS = int(os.environ.get("PYOMO_CTG_DRAWS", 30))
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
@example(seed=1903)  # three steps, of which only the last reads no data from before the start
def test_tree_equals_the_extensive_form(seed):
    check_tree(seed)


def check_learned(seed, folder=None, surrogate="cuts"):
    """Two fits differ by their own errors, since rounding sends sampling different ways."""
    writer, rng, is_soft = drawn(seed)
    plant = writer.plant
    if writer.parameters or plant.is_cyclic:
        plant = dataclasses.replace(plant, delay=0, echo=0.0, move_weight=0.0, is_cyclic=False)
        writer = Writer(plant, draw_style(rng, plant))
    box = np.outer([-1.4, 1.4], np.ones(len(plant.A)))
    plain = writer.problem()
    plain.region = box
    new = rewrite(writer, rng, is_soft, region=box)
    states = np.random.default_rng(seed).uniform(*box, (20, len(plant.A)))
    exact = full(plain).batch(states)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctg.ModelWarning)
        usual, controller = (
            short(p, learn(p, surrogate, budget=150)) for p in (plain, new.problem)
        )
    moves = controller.batch(states * new.states) / new.inputs
    assert np.abs(moves - exact).mean() <= 3 * np.abs(usual.batch(states) - exact).mean() + 1e-3
    if folder is not None:
        statuses, *_, in_c = run_in_c(controller, folder, states * new.states)
        assert not statuses.any()
        assert in_c / new.inputs == pytest.approx(moves, abs=1e-6)


@pytest.mark.slow
@pytest.mark.needs("cc")
@settings(max_examples=max(DRAWS // 10, 1))
@given(seed=SEEDS)
def test_learned_controller_and_its_c_are_as_good_as_in_plain_units(seed, tmp_path_factory):
    check_learned(seed, tmp_path_factory.mktemp("plant"))
