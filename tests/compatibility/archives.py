"""Packing what a release stored, and unpacking it in another folder on another machine."""

import json
import os
import tarfile
from pathlib import Path

import numpy as np
from casacore.tables import table

import stochcal

EARLIER_BOOT = b"00000000-0000-0000-0000-000000000000"
"""Replaces the boot id with which an unfinished column is marked."""

WRITTEN = 1_700_000_000
"""The time of every file, in Unix seconds. An MS's fingerprint includes its files' times."""

INTERVALS = 4
OPTIONS = ("--interval-slots", 2, "--threads", 1)
"""Of every recorded calibration, beside its sky model."""


def this_boot():
    return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()


def _replace(files, old, new):
    for file in files:
        file.write_bytes(file.read_bytes().replace(old, new))


def set_times(folder):
    for path in folder.rglob("*"):
        os.utime(path, (WRITTEN, WRITTEN))


def pack(release, name):
    """Store a folder of the release's home among its records."""

    def anonymous(member):
        member.uid = member.gid = 0
        member.uname = member.gname = ""
        member.mtime = WRITTEN
        return member

    _replace((release.home / name).rglob("table.dat"), this_boot(), EARLIER_BOOT)
    with tarfile.open(release.records / f"{name}.tar.xz", "w:xz") as tar:
        tar.add(release.home / name, name, filter=anonymous)


def unpack(release, name, home, *, rebooted=False):
    """The recorded folder, as if the release had run in `home`. Only paths and boot ids change."""
    with tarfile.open(release.records / f"{name}.tar.xz") as tar:
        tar.extractall(home, filter="data")
    folder = home / name
    _replace(folder.rglob("*.json"), bytes(release.home), bytes(home.resolve()))
    if not rebooted:
        _replace(folder.rglob("table.dat"), EARLIER_BOOT, this_boot())
    set_times(folder)
    return folder


def sets_in(folder):
    return sorted(folder.glob("*.ms"))


def calibration(folder, *options):
    """The words of the command that calibrates a recorded folder."""
    files = ("--sky", folder / "sky.txt", "--solutions", folder / "solutions.h5")
    return [str(word) for word in ("calibrate", *sets_in(folder), *files, *OPTIONS, *options)]


def column(folder, name="RESIDUAL_DATA"):
    """(MS, row, channel, correlation), read by casacore alone."""
    parts = []
    for path in sets_in(folder):
        with table(str(path), ack=False) as ms:
            parts.append(ms.getcol(name))
    return np.stack(parts)


def assert_same_residual(found, wanted):
    """Far closer than the noise, which a residual is. A better solver may still move it a little.

    An interval that is left out or subtracted twice differs by twenty times the noise.
    """
    assert np.linalg.norm(found - wanted) < 0.2 * np.linalg.norm(wanted)


def assert_reads_as_recorded(path):
    """An H5parm gives what the release read from it, which is stored beside it."""
    read = stochcal.read_solutions(path)
    wanted = dict(np.load(path.with_suffix(".npz")))
    assert json.loads(str(wanted.pop("provenance"))).items() <= read.provenance.items()
    np.testing.assert_array_equal(read.jones, wanted.pop("jones"))
    for key, values in wanted.items():
        found = read.trace[key[6:]] if key.startswith("trace ") else getattr(read.axes, key)
        np.testing.assert_array_equal(found, values, err_msg=key)
