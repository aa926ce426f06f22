import json
import os
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nonlinear_plants import pendulum
from periodic_plants import depot_problem, depot_values
from plants import DATA, full, short, small_problem, states, with_total
from stores import read_store, store

import pyomo_ctg as ctg
from pyomo_ctg.io import archive as container

SAMPLE = DATA / "version-1-icnn.ctg"


def rewritten(path, edit):
    with zipfile.ZipFile(SAMPLE) as archive:
        header, arrays = json.loads(archive.read("header.json")), archive.read("arrays.bin")
    numbers = np.frombuffer(arrays).copy()
    edit(header, numbers)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        archive.writestr("arrays.bin", numbers.tobytes())
    return path


@pytest.mark.parametrize("kind", ["cuts", "icnn"])
def test_round_trip_keeps_everything(kind, request, problem, tmp_path):
    original, points = request.getfixturevalue(kind), 3 * states(problem, 50)
    original.save(tmp_path / "a.ctg")
    loaded = ctg.load(tmp_path / "a.ctg")
    loaded.save(tmp_path / "b.ctg")
    assert np.array_equal(loaded(points), original(points))
    assert (loaded.validation, loaded.training) == (original.validation, original.training)
    assert (tmp_path / "a.ctg").read_bytes() == (tmp_path / "b.ctg").read_bytes()


@pytest.mark.parametrize("kind", ["cuts", "icnn"])
def test_files_of_version_1_still_open_and_match_their_model(kind):
    expected = json.loads((DATA / "version-1.json").read_text())
    loaded = ctg.load(DATA / f"version-1-{kind}.ctg")
    assert loaded(expected["points"]) == pytest.approx(expected[kind]["values"], rel=1e-12)
    controller = short(small_problem(), loaded)
    assert [controller(x)[0] for x in expected["points"]] == pytest.approx(
        expected[kind]["moves"], abs=1e-7
    )


def test_file_of_version_1_fits_a_model_that_is_now_read_more_simply():
    problem, earlier = with_total(), ctg.load(DATA / "version-1-total.ctg")
    assert problem.lifted_names == () and len(earlier.names) > 1
    assert short(problem, earlier)([1.0]) == pytest.approx(full(problem)([1.0]), abs=1e-2)


def test_file_of_version_1_for_a_misread_model_opens_and_says_why_it_is_stale():
    earlier = ctg.load(DATA / "version-1-misread.ctg")
    with pytest.raises(ctg.ModelError, match=r"misread.*'total' is only reported.*Learn it again"):
        ctg.one_step_model(with_total([-0.2, 0.2]), earlier)


@pytest.mark.parametrize("kind", ["cuts", "icnn", "holdups"])
def test_file_of_version_1_is_written_again_byte_for_byte(kind, tmp_path):
    ctg.load(original := DATA / f"version-1-{kind}.ctg").save(tmp_path / "again.ctg")
    with zipfile.ZipFile(original) as first, zipfile.ZipFile(tmp_path / "again.ctg") as second:
        assert all(first.read(name) == second.read(name) for name in first.namelist())


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["version"]


def test_what_version_1_can_hold_is_written_as_version_1(cuts, tmp_path):
    cuts.save(tmp_path / "a.ctg")
    with zipfile.ZipFile(tmp_path / "a.ctg") as ours, zipfile.ZipFile(SAMPLE) as released:
        new, old = (json.loads(archive.read("header.json")) for archive in (ours, released))
    assert new["version"] == 1 and cuts.validation.nominal_error is not None
    assert all(
        new[key].keys() == old[key].keys() for key in ("training", "validation", "quadratic")
    )


@pytest.mark.parametrize("kind", ["qp", "local"])
def test_files_of_version_2_open_and_match_their_model(kind, tmp_path):
    expected = json.loads((DATA / "version-2.json").read_text())[kind]
    loaded = ctg.load(DATA / f"version-2-{kind}.ctg")
    controller = short(read_store(store(), ["price"]) if kind == "qp" else pendulum(), loaded)
    moves = [controller(*arguments)[0] for arguments in expected["arguments"]]
    assert loaded.surrogate == kind and moves == pytest.approx(expected["moves"], abs=1e-6)
    loaded.save(tmp_path / "a.ctg")
    assert version_of(tmp_path / "a.ctg") == 2


def test_file_of_version_3_opens_and_has_every_step_of_its_cycle(tmp_path):
    loaded = ctg.load(DATA / "version-3-cycle.ctg")
    controller = short(depot_problem(repeat=0.8), loaded)
    costs = [[controller.solve([x], step=k).cost for x in range(5)] for k in range(3)]
    assert np.array(costs) == pytest.approx(
        np.array(depot_values(3, repeat=0.8, laps=200)[:3]), 1e-3
    )
    loaded.save(tmp_path / "a.ctg")
    assert version_of(tmp_path / "a.ctg") == 3


def test_failed_save_leaves_the_old_file(cuts, tmp_path, monkeypatch):
    path = tmp_path / "plant.ctg"
    path.write_bytes(b"earlier work")

    def disk_full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        cuts.save(path)
    assert path.read_bytes() == b"earlier work"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (SAMPLE.read_bytes()[:900], "cut off"),
        (b"x,y\n1,2\n", "not a pyomo-ctg"),
        (pickle.dumps([1]), "not a pyomo-ctg"),
    ],
    ids=["empty", "cut", "text", "pickle"],
)
def test_unusable_file(content, cause, tmp_path):
    (tmp_path / "bad.ctg").write_bytes(content)
    with pytest.raises(ctg.ModelError, match=rf"bad\.ctg.*{cause}"):
        ctg.load(tmp_path / "bad.ctg")


def put(place, value):
    return lambda header, numbers: numbers.put(place(header)["offset"] // 8, value)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda header, _: header.update(version=4), "newer"),
        (lambda header, _: header.update(format="other"), "not a pyomo-ctg"),
        (lambda header, _: header["domain"]["slopes"].update(shape=[10**6, 10**6]), "damaged"),
        (put(lambda header: header["quadratic"]["linear"], np.nan), "NaN"),
        (put(lambda header: header["quadratic"]["matrix"], -1), "not convex"),
        (put(lambda header: header["value"]["layers"][1]["hidden_weights"], -1), "convexity"),
    ],
)
def test_edited_file(edit, cause, tmp_path):
    with pytest.raises(ctg.ModelError, match=rf"bad\.ctg.*{cause}"):
        ctg.load(rewritten(tmp_path / "bad.ctg", edit))


def test_size_limit_holds_for_what_a_file_unpacks_to(monkeypatch):
    monkeypatch.setattr(container, "SIZE_LIMIT", SAMPLE.stat().st_size + 1)
    with pytest.raises(ctg.ModelError, match="larger than the limit"):
        ctg.load(SAMPLE)


@settings(max_examples=300)
@given(st.data())
def test_damaged_bytes_are_refused_or_harmless(tmp_path, data):
    content = bytearray(SAMPLE.read_bytes())
    place = data.draw(st.integers(-200, 200) | st.integers(0, len(content) - 1))
    content[place : place + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=3))
    (path := tmp_path / "bad.ctg").write_bytes(content)
    try:
        assert ctg.load(path)([1, 2]) == ctg.load(SAMPLE)([1, 2])
    except ctg.ModelError as error:
        assert "bad.ctg" in str(error)


@settings(max_examples=300)
@given(st.data())
def test_any_header_is_refused_or_usable(tmp_path, data):
    def edit(entry, _):
        while True:
            key = data.draw(
                st.sampled_from(list(entry) if isinstance(entry, dict) else range(len(entry)))
            )
            if not (
                isinstance(entry[key], dict | list) and entry[key] and data.draw(st.integers(0, 3))
            ):
                break
            entry = entry[key]
        entry[key] = data.draw(
            st.sampled_from([None, -1, 0, 3, 1e308, np.nan, "x", [], {}, [2], True])
        )

    try:
        loaded = ctg.load(rewritten(tmp_path / "bad.ctg", edit))
    except ctg.ModelError as error:
        assert "bad.ctg" in str(error)
    else:
        assert not np.isnan(loaded([0.0, 0.0]))
