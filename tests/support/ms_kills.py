"""Every state that a kill could leave: `python -m support.ms_kills DIR LAYOUT SCENARIO [N]`.

A forked run is stopped at each system call, and the folder is copied whenever a file has changed,
which is what SIGKILL at that call would leave. Each copy is then used in a process of its own.
"""

import ctypes
import hashlib
import json
import os
import shutil
import signal
import sys
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from stochcal.config import DataSettings
from stochcal.ms.describe import describe
from stochcal.ms.restore import restore
from stochcal.ms.tables import storage
from support.ms_builder import add_column, edit, look, same_cells
from support.ms_runs import make, run, same, state

_LIBC = ctypes.CDLL(None)
_TRACE_ME, _SYSCALL = 0, 24
_CHANGES = 0x2 | 0x40 | 0x80 | 0x100 | 0x200  # inotify: modify, move from and to, create, delete
NO_TRACING = 77


def _ptrace(request, process):
    return _LIBC.ptrace(*map(ctypes.c_long, (request, process, 0, 0)))


def _contents(folder):
    """A digest of the files that any program reads."""
    digest = hashlib.sha256()
    for file in sorted(folder.rglob("table.*")):
        if ".stochcal-new" not in str(file) and file.name != "table.dat_tmp":
            digest.update(bytes(file) + file.read_bytes())
    return digest.digest()


def snapshots(folder, work):
    """Do `work`, and give a copy of `folder` for each different state that it goes through."""
    watcher, seen = _LIBC.inotify_init1(os.O_NONBLOCK), {}
    if (child := os.fork()) == 0:
        if _ptrace(_TRACE_ME, 0):
            os._exit(NO_TRACING)
        os.kill(os.getpid(), signal.SIGSTOP)
        _exit_with(work)
    changed = True
    while os.WIFSTOPPED(status := os.waitpid(child, 0)[1]):
        with suppress(BlockingIOError):
            changed |= bool(os.read(watcher, 1 << 16))
        if changed:
            for parent, _, _ in os.walk(folder):
                _LIBC.inotify_add_watch(watcher, os.fsencode(parent), _CHANGES)
            if (key := _contents(folder)) not in seen:
                seen[key] = shutil.copytree(folder, f"{folder}-{len(seen)}", symlinks=True)
        changed = False
        _ptrace(_SYSCALL, child)
    if status:
        sys.exit(os.waitstatus_to_exitcode(status))
    return list(map(Path, seen.values()))


def _exit_with(work):
    try:
        work()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def passes(check):
    if (child := os.fork()) == 0:
        _exit_with(check)
    return os.waitpid(child, 0)[1] == 0


def use_as_another_program(path, before):
    """Open, lock, read a cell of every column and update the set, with casacore alone."""
    with edit(path) as table:
        table.lock()
        assert same_cells(map(partial(table.getcell, "DATA"), range(table.nrows())), before["DATA"])
        for name in table.colnames():
            if table.iscelldefined(name, table.nrows() - 1):
                table.getcell(name, table.nrows() - 1)
        table.putcol("SCAN_NUMBER", np.arange(table.nrows()))
        add_column(table, "THEIRS")
        history = table.getkeyword("HISTORY").removeprefix("Table: ")
    with edit(Path(history)) as table:
        table.addrows(1)


def sweep(folder, layout, scenario, every=1):
    """Count the states, and those after which another program or the same run again fails.

    The run is repeated, and then undone, from one state in `every` and from each unusable one.
    """
    path, whole = make(folder, layout)
    names, before = (path.name, whole.name), state(whole)
    if scenario != "first":
        run(path, bad=int(scenario != "resumed"), factor=4, stop=scenario == "resumed")
    fingerprint = run(Path(shutil.copytree(folder, f"{folder}-whole")) / names[0])
    after = state(Path(f"{folder}-whole") / names[1])

    def finish(copy):
        describe(copy / names[1])
        if scenario != "restore":
            assert run(copy / names[0]) == fingerprint
            assert same(state(copy / names[1]), after)
        restore(copy / names[0], DataSettings())
        assert same(now := state(copy / names[1]), before | {"OUT": now["OUT"]})
        for part in copy.glob("*.ms/table.f0"):
            with look(part.parent) as table:
                assert table.info()["type"] == "Measurement Set"

    work = (lambda: restore(path, DataSettings())) if scenario == "restore" else lambda: run(path)
    copies, unusable, unfinished = snapshots(folder, work), [], []
    for at, copy in enumerate(copies):
        theirs = Path(shutil.copytree(copy, f"{copy}-theirs", symlinks=True))
        if not passes(partial(use_as_another_program, theirs / names[1], before)):
            unusable.append(at)
        chosen = at in unusable or at % int(every) == int(every) // 2
        if chosen and not passes(partial(finish, copy)):
            unfinished.append(at)
        shutil.rmtree(theirs)
        shutil.rmtree(copy)
    return {"states": len(copies), "unusable": unusable, "unfinished": unfinished}


if __name__ == "__main__":
    storage._SPARE_BYTES = 1
    print(json.dumps(sweep(Path(sys.argv[1]), *sys.argv[2:])))
