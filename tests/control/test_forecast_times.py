"""Series that carry their own times. Each value is the number of its step, so a slip shows."""

import datetime as dt

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import full
from pyomo.contrib.mpc import TimeSeriesData
from stores import N, buyer, read_store, seen, store

import pyomo_ctg as ctg

pytestmark = pytest.mark.filterwarnings("error::pyomo_ctg.ModelWarning")
ROLLED = [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]
DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def times(start="2027-02-01", count=8, freq="h", zone="UTC"):
    return pd.date_range(start, periods=count, freq=freq, tz=zone)


def counting(index, first=0):
    return pd.Series(np.arange(len(index)) + float(first), index)


CALENDARS = {
    "hours": times(),
    "a short night": times("2027-03-28", zone="Europe/Oslo"),
    "a long night": times("2027-10-31", zone="Europe/Oslo"),
    "days over a change of clocks": times("2027-03-27", freq="D", zone="Europe/Oslo"),
    "days before one": times("2027-10-26", freq="D", zone="Europe/Oslo"),
    "months": times(freq="MS", zone=None),
    "ends of months": times(freq="ME", zone=None),
    "middles of months": [dt.date(2027, month, 15) for month in range(1, 9)],
    "quarters": times(freq="QS", zone=None),
    "years": times(freq="YS", zone=None),
    "weeks": times(freq="W", zone=None),
    "business days": times("2027-02-04", freq="B", zone=None),
    "periods": pd.period_range("2027-01", periods=8, freq="M"),
    "durations": pd.timedelta_range(0, periods=8, freq="30min"),
    "numbers": [0.1 * k for k in range(8)],
    "numbers from one": pd.Index(range(1, 9), name="period"),
    "names": DAYS,
    "pairs": [(day, hour) for day in (1, 2) for hour in (6, 12, 18, 24)],
}


@pytest.mark.parametrize("labels", CALENDARS.values(), ids=CALENDARS)
def test_each_step_sees_its_own_times_and_bears_its_own_label(labels):
    problem, series = buyer(labels[:5]), counting(labels)
    for form in (series, series.to_dict(), series.tolist()):
        vectors, index = seen(problem, {"price": form}, 3)
        assert vectors == ROLLED and index == list(labels[:3])


@pytest.mark.parametrize("name", list(CALENDARS)[:14])
def test_dated_series_may_come_in_any_order_and_begin_later(name):
    labels = CALENDARS[name]
    series = counting(labels)
    assert seen(buyer(labels[:5]), series[::-1], 2)[0] == ROLLED[:2]
    assert seen(buyer(labels[:5]), series.iloc[2:], 3) == (
        np.add(ROLLED, 2).tolist(),
        [*labels[2:5]],
    )
    assert seen(buyer(), series[::-1], 3) == (ROLLED, [0, 1, 2])


@pytest.fixture(scope="module")
def hourly():
    return buyer(times(count=5), ["price", "draw"])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    early=st.integers(0, 30),
    zone=st.sampled_from(["UTC", "Asia/Kolkata", "America/Denver"]),
    parts=st.sampled_from([1, 2, 4]),
    seed=st.integers(0, 99),
)
def test_zone_order_earlier_rows_and_finer_steps_change_nothing(hourly, early, zone, parts, seed):
    index = times(pd.Timestamp("2027-02-01") - pd.Timedelta(hours=early), early + 8)
    series = counting(index, -early).resample(pd.Timedelta(hours=1) / parts).ffill()
    series = series.tz_convert(zone).sample(frac=1, random_state=seed)
    vectors, _ = seen(hourly, {"price": series, "draw": counting(times())}, 3)
    assert vectors == [2 * row for row in ROLLED]


def test_call_solve_and_batch_read_alike(hourly):
    controller, later = full(hourly), times("2027-06-09 13:00", zone="Europe/Oslo")
    data = {"price": counting(later, 5)[::-1], "draw": counting(later[2:].tz_convert("UTC"))}
    moves = controller([0], data), controller.solve([0], data).u, controller.batch([[0]], data)[0]
    assert np.ravel(moves) == pytest.approx([-7] * 3)
    each = {
        "price": pd.DataFrame([[4, 3, 2, 1], [8, 7, 6, 5]], columns=later[3::-1]),
        "draw": [0] * 4,
    }
    assert controller.batch([[0], [0]], each)[:, 0] == pytest.approx([-1, -5])


HOURS = counting(times())
REFUSED = {
    "a missing row": (HOURS.drop(times()[2]), "no value for 2027-02-01 02:00.*gap"),
    "NaN": (HOURS.where(HOURS != 5), "05:00.*NaN"),
    "two values": (pd.concat([HOURS, HOURS[1:2] + 1]), "several values for 2027-02-01 01:00"),
    "longer steps": (counting(times(freq="2h")), "no value for 2027-02-01 01:00"),
    "shorter steps": (counting(times(count=40, freq="15min")), "shorter steps.*resample"),
    "half an hour off": (counting(times("2027-01-31 23:30")), "no value for 2027-02-01 00:00"),
    "too short": (HOURS[:5], "ends at 2027-02-01 04:00"),
    "no zone": (counting(times("2027-01-31 23:00", zone=None)), "time zone"),
    "no time": (counting([*times(count=7), pd.NaT]), "without a time"),
    "text": (HOURS.astype(str) + " EUR", "as numbers"),
    "masked": (np.ma.masked_equal(range(8), 5), "nan in the parameters of step 2"),
}


@pytest.mark.parametrize(("series", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_has_no_right_reading_is_refused_with_the_cause(series, cause):
    with pytest.raises(ValueError, match=f"'price.*{cause}"):
        seen(buyer(times(count=5)), {"price": series}, 3)


def test_faults_that_no_step_meets_do_no_harm():
    problem = buyer(times(count=5))
    for series in (
        HOURS.where(HOURS != 7),
        pd.concat([HOURS[:4], HOURS[2:]]),
        HOURS.tz_localize(None),
    ):
        assert seen(problem, series, 3)[0] == ROLLED


def test_series_must_agree_where_the_model_only_counts_its_steps():
    problem = buyer(names=["price", "draw"])
    early = counting(times(zone="Europe/Oslo"), -1)
    assert seen(problem, {"price": early, "draw": HOURS}, 2)[0] == [2 * row for row in ROLLED[:2]]
    autumn = CALENDARS["a long night"].tz_localize(None)
    for price, draw, cause in (
        (HOURS, HOURS.tz_localize(None), "time zone"),
        (HOURS, counting(times(freq="30min")), "'price' has no value for 2027-02-01 00:30"),
        (pd.Series(1.0, autumn), [0] * 4, "several values.*clocks go back"),
    ):
        with pytest.raises(ctg.ModelError, match=cause):
            seen(problem, {"price": price, "draw": draw})


def test_week_of_a_model_goes_on_over_the_weekend_of_its_series():
    days = times(freq="B", count=12, zone=None)
    vectors, index = seen(buyer(days[:5]), counting(days), 6)
    assert (vectors[5], index[5]) == ([5, 6, 7, 8], pd.Timestamp("2027-02-08"))


@pytest.mark.parametrize("clock", [np.arange(9), times(count=9)], ids=["numbers", "hours"])
def test_uneven_steps_take_the_values_at_their_own_times(clock):
    problem = buyer(clock[[0, 1, 2, 4, 8]])
    assert seen(problem, counting(clock).to_dict(), 2) == (
        [[0, 1, 2, 4], [1, 2, 3, 5]],
        [*clock[:2]],
    )
    assert seen(problem, {"price": [2] * 6}, 2)[0] == [[2] * 4] * 2
    with pytest.warns(ctg.ModelWarning, match="uneven"):
        seen(problem, {"price": range(6)}, 2)


def test_periods_from_one_go_by_label_but_rows_from_zero_only_count():
    problem = read_store(store(first=1), ["price"])
    expected = [list(range(N)), list(range(1, N + 1))]
    assert seen(problem, {"price": {k: k - 1 for k in range(-2, 12)}}, 2) == (expected, [1, 2])
    assert seen(problem, pd.Series(range(12)), 2)[0] == expected
    with pytest.raises(ctg.ModelError, match="takes 6 values, not 12"):
        seen(problem, pd.Series(range(12)))


def test_forecasts_at_the_ends_of_steps_are_read_there():
    m, hours = pyo.ConcreteModel(), list(times(count=3))
    m.t, m.x, m.u = pyo.Set(initialize=hours), pyo.Var(hours), pyo.Var(hours[:-1])
    m.aim, m.price = (pyo.Param(own, initialize=1, mutable=True) for own in (hours[1:], hours[:-1]))
    steps = list(zip(hours, hours[1:]))
    m.motion = pyo.Constraint(
        range(2), rule=lambda m, k: m.x[hours[k + 1]] == m.x[hours[k]] + m.u[hours[k]]
    )
    m.cost = pyo.Objective(
        expr=sum((m.x[b] - m.aim[b]) ** 2 + m.price[a] * m.u[a] for a, b in steps)
    )
    forecasts = [ctg.Forecast(m.price, 0, 9), ctg.Forecast(m.aim, 0, 9)]
    problem = ctg.Problem(m, m.t, [m.x], [m.u], parameters=forecasts)
    table = pd.DataFrame({"aim": HOURS, "price": HOURS})
    assert seen(problem, table[3:], 2)[0] == [[3, 4, 4, 5], [4, 5, 5, 6]]


def test_names_are_matched_or_move_on():
    problem = buyer(DAYS[:5])
    assert seen(problem, counting(DAYS[:4])[::-1])[0] == ROLLED[:1]
    assert seen(problem, counting(DAYS[2:6]))[0] == ROLLED[:1]
    with pytest.raises(ctg.ModelError, match="no value for 'wed'"):
        seen(problem, counting(DAYS).drop("wed"))


@pytest.mark.parametrize(
    ("index", "expected", "doubt"),
    [
        ([3, 1, 2, 0], [3, 1, 2, 0], "out of order"),
        ([2, 3, 0, 1], [0, 1, 2, 3], "taken to begin now"),
        ([0, 15, 30, 45], [0, 1, 2, 3], "a value every 15"),
    ],
)
def test_index_with_two_readings_says_which_was_taken(index, expected, doubt):
    with pytest.warns(ctg.ModelWarning, match=doubt) as caught:
        assert seen(buyer(), counting(index))[0] == [expected]
    assert "pyomo_ctg/" not in caught[0].filename


@pytest.mark.parametrize("index", [range(40, 44), [22, 23, 0, 1], ["a", "b", "c", "d"]])
def test_index_that_says_no_more_than_the_order(index):
    for labels in (range(5), times(count=5)):
        assert seen(buyer(labels), counting(index))[0] == ROLLED[:1]


def test_one_horizon_that_begins_just_before_the_model_may_be_in_the_wrong_zone():
    with pytest.warns(ctg.ModelWarning, match="before the model's"):
        assert seen(buyer(times(count=5)), counting(times(count=4, zone="CET")))[0] == ROLLED[:1]


def test_time_series_data_may_be_dated():
    held = TimeSeriesData({"price[*]": [1, 2]}, list(times(count=2, freq="3h")))
    assert seen(buyer(times(count=5)), held, 2)[0] == [[1, 1, 1, 2], [1, 1, 2, 2]]
