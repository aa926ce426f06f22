"""Tables and dicts of forecasts, which are matched to the model's names."""

import json

import numpy as np
import pandas as pd
import pytest
from plants import full
from stores import buyer, seen

import pyomo_ctg as ctg

pytestmark = pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
HOURS = pd.date_range("2027-02-01", periods=5, freq="h", name="when")
TABLE = pd.DataFrame({"draw": [5.0, 6, 7, 8], "price": [1.0, 2, 3, 4]}, HOURS[:4])
ZONES = pd.DataFrame({"south": [5.0, 6, 7, 8], "north": [1.0, 2, 3, 4]}, HOURS[:4])
LONG = ZONES.rename_axis(columns="zone").stack().rename("draw")
IN_ORDER = [[1, 2, 3, 4, 5, 6, 7, 8]]

TABLES = {
    "many idle columns": TABLE.assign(**dict.fromkeys("abcdefghi", 0.0), note="text"),
    "time in a column": TABLE[::-1].reset_index(),
    "time as text": TABLE[::-1].reset_index().astype({"when": str}),
    "a temperature called T": TABLE.reset_index(drop=True).assign(T=[9, 3, 7, 1]),
    "named columns": [TABLE["draw"], TABLE["price"]],
    "columns of one name": [TABLE["price"], TABLE["price"] + 4],
    "dicts": TABLE[::-1].to_dict(),
    "JSON": json.loads(TABLE[::-1].to_json(date_format="iso")),
    "one table each": {name: TABLE[[name]].reset_index() for name in TABLE},
}


@pytest.fixture(scope="module")
def both():
    return buyer(HOURS, ["price", "draw"])


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_columns_go_by_name(both, table):
    assert seen(both, table)[0] == IN_ORDER


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ([TABLE["draw"], [1, 2, 3, 4]], "'draw' is out of place"),
        (TABLE.rename(columns={"draw": "load"}), "under the names 'price', 'draw'"),
        (pd.concat([TABLE, TABLE["price"]], axis=1), "several columns for 'price'"),
        (TABLE.reset_index().assign(end=HOURS[1:]), "'when', 'end'.*set_index"),
    ],
)
def test_table_with_no_right_reading(both, table, cause):
    with pytest.raises(ctg.ModelError, match=cause):
        seen(both, table)


MEMBERS = {
    "a column each": ZONES,
    "a row each": ZONES.T,
    "time in a column": ZONES[::-1].reset_index(),
    "two levels": LONG,
    "the member first": LONG.swaplevel(),
    "a long table": LONG.reset_index(),
    "pairs": LONG.to_dict(),
    "dicts by member": ZONES.to_dict(),
    "dicts by time": ZONES.to_dict("index"),
    "lists by member": ZONES.to_dict("list"),
    "named columns": [ZONES["south"], ZONES["north"]],
    "an array": ZONES[["north", "south"]].to_numpy(),
}


@pytest.fixture(scope="module")
def zoned():
    return buyer(HOURS, ["draw"], ["north", "south"])


@pytest.mark.parametrize("values", MEMBERS.values(), ids=MEMBERS)
def test_members_go_by_name_in_a_call_and_in_a_range(zoned, values):
    assert seen(zoned, {"draw": values})[0] == IN_ORDER
    if not isinstance(values, np.ndarray):
        assert seen(zoned, values)[0] == IN_ORDER
    ranged = buyer(HOURS, ["draw"], ["north", "south"], (values, {"south": 20, "north": 10}))
    assert np.array([*ranged.parameter_region]).tolist() == [*IN_ORDER, [10] * 4 + [20] * 4]


def test_table_with_members_beside_a_single_series():
    problem, price = buyer(HOURS, ["draw", "price"], ["north", "south"]), TABLE["price"] / 2
    for table in (
        LONG.to_frame().join(price),
        LONG.to_frame().join(price).reset_index(),
        pd.concat({"draw": ZONES, "price": price}, axis=1),
        ZONES.add_prefix("draw_").join(price),
    ):
        assert seen(problem, table)[0] == [[*IN_ORDER[0], 0.5, 1, 1.5, 2]]


def test_numbered_members_are_told_from_numbered_times():
    problem = buyer(range(3), ["draw"], [0, 1])
    values = {(time, zone): 10 * zone + time for time in (1, 0) for zone in (1, 0)}
    assert seen(problem, {"draw": values})[0] == [[0, 1, 10, 11]]


def test_range_may_name_its_entries():
    lower = {f"price[{k}]": k for k in (2, 0, 3, 1)}
    assert buyer(ranges=(lower, 9)).parameter_region.lower.tolist() == [0, 1, 2, 3]


def test_range_with_a_missing_member_or_swapped_ends():
    for ends, cause in (
        ((ZONES[["north"]], 9), r"range.*'draw\[south\]'"),
        ((ZONES, 7), "at most"),
    ):
        with pytest.raises(ctg.ModelError, match=cause):
            buyer(HOURS, ["draw"], ["north", "south"], ends)


def test_masked_values_are_missing(both):
    controller, prices = full(both), np.ma.masked_equal([1.0, -99, 3, 4], -99)
    gone, zeros = np.ma.masked_all(1), np.zeros(8)
    for call in (
        lambda: controller(gone, zeros),
        lambda: controller({"level": gone}, zeros),
        lambda: controller.solve(gone, zeros),
        lambda: controller([0], np.ma.concatenate([prices, prices])),
        lambda: controller([0], [prices, prices]),
        lambda: controller([0], {"price": prices, "draw": [0] * 4}),
        lambda: controller.batch(gone[None], zeros),
        lambda: controller.batch([gone], zeros),
        lambda: controller.batch([[0]], {"price": prices[None], "draw": [0] * 4}),
        lambda: ctg.simulate(controller, gone, 1),
        lambda: ctg.Uncertainty([], prices),
        lambda: ctg.Uncertainty.box([], prices, [9] * 4),
        lambda: ctg.Forecast("price", prices, 9),
    ):
        with pytest.raises(ValueError, match=r"NaN|finite"):
            call()
    assert controller(np.ma.array([0.0]), np.ma.array(zeros + 2)) == pytest.approx([-2])
