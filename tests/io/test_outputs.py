import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sylvest.errors import InputError
from sylvest.io.outputs import is_writable, safe_name, whole_file, whole_folder

EARLIER = {"a.csv": "old a", "maps/b.tif": "old b", "maps/b.tif.ovr": "old overview", "maps/mine.txt": "mine"}
NEW = {"a.csv": "new a", "c.txt": "new c", "maps/b.tif": "new b"}
AFTER = {**NEW, "maps/mine.txt": "mine"}


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)


def content(folder):
    return {
        file.relative_to(folder).as_posix(): file.read_text() for file in folder.rglob("*") if file.is_file()
    }


@pytest.fixture
def out(tmp_path):
    fill(tmp_path / "out", EARLIER)
    return tmp_path / "out"


def test_results_are_replaced_with_their_stale_overviews_and_the_users_files_stay(out):
    with whole_folder(out) as staging:
        fill(staging, NEW)
        assert (out / "a.csv").read_text() == "old a"
    assert content(out) == AFTER


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError, InputError])
def test_a_failure_while_writing_leaves_no_trace(out, failure):
    for folder in (out, out / "new" / "deeper"):
        with pytest.raises(failure), whole_folder(folder) as staging:
            fill(staging, NEW)
            raise failure
    assert content(out) == EARLIER
    assert sorted(os.listdir(out)) == ["a.csv", "maps"]  # noqa: PTH208


@pytest.mark.parametrize("step", range(1, 7))
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), PermissionError(13, "in use")])
def test_a_failure_at_any_step_of_moving_in_is_undone(out, monkeypatch, step, failure):
    replace, calls = Path.replace, []

    def failing(source, target):
        calls.append(source)
        if len(calls) == step:
            raise failure
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises((KeyboardInterrupt, InputError)), whole_folder(out) as staging:
        fill(staging, NEW)
    assert content(out) == EARLIER


KILLED = """
import os, pathlib, sys
from sylvest.io.outputs import whole_folder
replace, calls = pathlib.Path.replace, []
def dying(source, target):
    calls.append(source)
    return os._exit(9) if len(calls) == int(sys.argv[2]) else replace(source, target)
pathlib.Path.replace = dying
with whole_folder(sys.argv[1]) as staging:
    for name in ("a.csv", "c.txt", "d.txt"):
        (staging / name).write_text("half")
"""


@pytest.mark.parametrize("step", [1, 2, 4])
def test_the_next_run_undoes_one_that_was_killed(out, step):
    assert subprocess.run([sys.executable, "-c", KILLED, out, str(step)]).returncode == 9
    with whole_folder(out):
        pass
    assert content(out) == EARLIER


def test_a_second_run_is_refused_while_the_first_goes_on(out):
    with whole_folder(out) as staging:
        fill(staging, NEW)
        with pytest.raises(InputError, match="another run is writing there"), whole_folder(out):
            pass
    assert content(out) == AFTER


def test_nothing_moves_in_from_a_full_disk_even_if_no_writer_complained(out, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=0))
    with pytest.raises(OSError, match=r"out: cannot be written \(No space"), whole_folder(out) as staging:
        fill(staging, NEW)
    assert content(out) == EARLIER


def test_no_output_replaces_an_input_under_any_name(out, tmp_path):
    os.link(out / "a.csv", tmp_path / "linked.csv")
    for source in (out / "a.csv", f"{out}/maps/../a.csv|layername=x", tmp_path / "linked.csv"):
        with pytest.raises(InputError, match="is an input"), whole_file(out / "a.csv", inputs=[None, source]):
            pytest.fail("The work began")
        with pytest.raises(InputError, match="is an input"), whole_folder(out, inputs=[source]) as staging:
            fill(staging, NEW)
    assert content(out) == EARLIER


def test_a_file_keeps_its_name_and_brings_its_sidecars(out):
    with whole_file(out / "plots.shp") as temporary:
        fill(temporary.parent, {temporary.name: "shapes", temporary.stem + ".dbf": "fields"})
    assert content(out) == {**EARLIER, "plots.shp": "shapes", "plots.dbf": "fields"}


def test_places_that_cannot_be_written_are_refused(out):
    with pytest.raises(InputError, match="is a folder"), whole_file(out / "maps"):
        pass
    with pytest.raises(InputError, match="a file has the folder's name"), whole_folder(out / "a.csv"):
        pass


@settings(derandomize=True, deadline=None, database=None)
@given(st.sets(st.one_of(st.text(), st.sampled_from(["..", "a/b", "a_b", "a:b", "NUL", "con.x", "é" * 300]))))
def test_safe_names_are_single_distinct_and_short(texts):
    names = {safe_name(text) for text in texts}
    assert len(names) == len(texts)
    for name in names:
        assert not set(name) & set('<>:"/\\|?*\0')
        assert name[0] not in ".-" and name[-1] not in ". " and len(name.encode()) < 140
        assert name.split(".")[0].lower() not in ("nul", "con")


def test_a_swallowed_ctrl_c_still_publishes_nothing(tmp_path):
    fill(tmp_path, EARLIER)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), whole_folder(tmp_path) as staging:
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            fill(staging, NEW)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert (tmp_path / "a.csv").read_text() == "old a" and not (tmp_path / "c.txt").exists()


def test_only_a_trial_shows_a_folder_to_be_writable(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: True)
    assert is_writable(tmp_path) and not list(tmp_path.iterdir())
    assert not is_writable(tmp_path / "absent")
