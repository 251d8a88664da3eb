"""Keeping kernels on disk."""

import fcntl
import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import zipfile

import numba
import pytest

from stochcal.compiled import cache, loader
from stochcal.compiled.kernels import kernel
from stochcal.errors import SettingsError


@kernel
def negated(number):
    return -number


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "kernels"])
    monkeypatch.setattr(cache, "_warned", set())
    return tmp_path / "kernels"


@pytest.fixture
def compiles(folder, monkeypatch):
    """Run the kernel as a new process would, and say whether numba had to compile it."""

    def run():
        monkeypatch.setattr(loader, "_loaded", {})
        assert kernel(negated.function)(3) == -3
        (dispatcher,) = loader._loaded.values()
        return bool(dispatcher.stats.cache_misses)

    return run


def flip(data):
    at = data.index(b"\x7fELF") + 80 if b"\x7fELF" in data else len(data) // 2
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-90], flip])
def test_a_damaged_file_is_compiled_again(folder, compiles, damage):
    assert not loader.is_cached(negated)
    assert compiles() and not compiles() and loader.is_cached(negated)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert compiles() and not compiles()


class Marker:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("writer", ["only us", "anyone", "a group", "another owner"])
def test_a_file_that_others_can_write_is_never_unpickled(folder, compiles, caplog, writer):
    if writer in ("a group", "another owner") and os.geteuid() != 0:
        pytest.skip("only root can give a file away")
    compiles()
    (file,) = folder.iterdir()
    marker = folder.parent / "unpickled"
    with zipfile.ZipFile(file) as archive:
        names, comment = archive.namelist(), archive.comment
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for name in names:
            archive.writestr(name, pickle.dumps(Marker(marker)))
    file.chmod({"anyone": 0o646, "a group": 0o664}.get(writer, 0o644))
    os.chown(file, 4321 if writer == "another owner" else -1, 4321 if writer == "a group" else -1)
    assert compiles()
    assert marker.exists() == (writer == "only us")
    assert caplog.text.count("other users could have changed") == (writer != "only us")


def test_a_link_under_a_kernels_name_is_not_written_through(folder, compiles):
    compiles()
    (file,) = folder.iterdir()
    (other := folder.parent / "notes.txt").write_text("mine")
    file.unlink()
    file.symlink_to(other)
    assert compiles() and not compiles()
    assert other.read_text() == "mine"


@pytest.mark.parametrize("temporary", [True, False])
def test_without_a_folder_kernels_still_run(folder, compiles, caplog, monkeypatch, temporary):
    folder.touch()
    if not temporary:
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
    assert compiles() and compiles()
    assert caplog.text.count("set STOCHCAL_CACHE_DIR") == 1


def test_a_later_folder_is_read_and_left_as_it_is(folder, compiles, monkeypatch):
    compiles()
    before = {file: file.stat().st_mtime_ns for file in (folder, *folder.iterdir())}
    monkeypatch.setattr(cache, "folders", lambda: [folder.parent / "chosen", folder])
    assert not compiles()
    assert before == {file: file.stat().st_mtime_ns for file in (folder, *folder.iterdir())}


def test_other_compiler_settings_get_their_own_code(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert compiles()


@pytest.mark.parametrize("holder", ["ends", "hangs"])
def test_a_compiler_waits_for_another_but_not_for_ever(folder, compiles, monkeypatch, holder):
    compiles()
    (file,) = folder.iterdir()
    file.unlink()
    monkeypatch.setattr(cache, "_PATIENCE_SECONDS", 200 if holder == "ends" else 0.2)
    second = threading.Thread(target=compiles)
    with file.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        second.start()
        second.join(1 if holder == "ends" else 200)
        assert file.exists() == (holder == "hangs")
    second.join()
    assert list(folder.iterdir()) == [file]


def test_a_users_own_functions_are_cached_as_ever(tmp_path, compiles, monkeypatch):
    (source := tmp_path / "theirs.py").write_text("def same(x):\n    return x\n")
    spec = importlib.util.spec_from_file_location("theirs", source)
    spec.loader.exec_module(theirs := importlib.util.module_from_spec(spec))

    def place():
        return numba.njit(cache=True)(theirs.same).stats.cache_path

    places, jit, settings = [place()], loader._jit, dict(vars(numba.config))
    monkeypatch.setattr(loader, "_jit", lambda *a, **k: (places.append(place()), jit(*a, **k))[1])
    compiles()
    assert places == [place()] * 2
    assert vars(numba.config) == settings


def test_a_disabled_jit_is_named(compiles, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(SettingsError, match="NUMBA_DISABLE_JIT is set"):
        compiles()


PROJECT = {
    "constants.py": "STEP = 1\n",
    "deep/helper.py": """\
import constants
from stochcal.compiled.jit import inline

@inline
def stepped(x):
    return x + constants.STEP
""",
    "kernels.py": """\
from deep.helper import stepped
from stochcal.compiled.kernels import kernel

@kernel
def dependent(x):
    return stepped(x)

@kernel
def unrelated(x):
    return -x
""",
}


def start(project, folder):
    script = "from kernels import *; print(dependent(10), unrelated(10), dependent(0.5))"
    command = [sys.executable, "-B", "-c", script]
    environment = os.environ | {"STOCHCAL_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder)}
    return subprocess.Popen(command, cwd=project, env=environment, stdout=subprocess.PIPE)


def test_first_runs_together_then_a_move_then_edits(tmp_path, folder):
    def entries():
        return {(file.name.split("-")[0], file.stat().st_ino) for file in folder.iterdir()}

    project = tmp_path / "project"
    (project / "deep").mkdir(parents=True)
    for name, text in PROJECT.items():
        (project / name).write_text(text)
    together = [start(project, folder) for _ in range(2)]
    assert [process.communicate()[0] for process in together] == [b"11 -10 1.5\n"] * 2
    first = entries()
    assert len(first) == 3

    project = project.rename(tmp_path / "elsewhere")
    (project / "kernels.py").write_text("# Every line moves.\n" + PROJECT["kernels.py"])
    assert start(project, folder).communicate()[0] == b"11 -10 1.5\n"
    assert entries() == first

    for name, old, new, expected in (
        ("deep/helper.py", "x + c", "x - c", b"9 -10 -0.5\n"),
        ("constants.py", "1", "2", b"8 -10 -1.5\n"),
    ):
        (project / name).write_text(PROJECT[name].replace(old, new))
        assert start(project, folder).communicate()[0] == expected
    assert [name for name, _ in entries() - first] == ["dependent"] * 4
