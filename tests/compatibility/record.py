"""Run a release of stochcal, and store what it writes in the folder named after it.

    PYTHONPATH=tests .venv/bin/python -m compatibility.record 0.2.0 [STEP...]

The records change only when a format is added to them. They are never renewed to pass a test.
"""

import json
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from casacore.tables import table

from compatibility.archives import OPTIONS, calibration, pack, set_times, sets_in
from compatibility.surface import as_lines
from compatibility.versions import FIRST, LATER, RELEASES, SECONDS

SCENARIO = "--preset micro --stations 8 --subbands 2 --slots 8 --gain-slots 2 --directions 2"
NOISE = 0.05  # of the signal's RMS
THIRD_CHECKPOINT = r"-> .*/interval-2\.\w+\.ckpt"
KILLED = -signal.SIGKILL

SOLUTIONS = {
    "diagonal": "--gains diagonal",
    "scalar": "--gains scalar",
    "diagonal-phase": "--gains diagonal-phase",
    "scalar-phase": "--gains scalar-phase --uv-max 12km",
    "chunks": "--direction-chunks D1=2 --centres 2",
}
"""H5parms beside that of the default settings, and the options that give them."""

EVERY_TYPE = [
    f"--term={term}"
    for term in (
        *("diagonal:common:freq=1channel", "delay:common", "amplitude:common:tie=ST[01]"),
        *("diagonal-phase:freq=all", "scalar:common", "scalar-phase:time=1slot:smooth=time"),
        *("tec:time=1slot", "full:smooth=freq", "rotation:common:freq=100MHz", "faraday"),
    )
]
CHAINS = {
    "solutions": EVERY_TYPE,
    "sites": ["--term=diagonal:common:time=all:freq=1channel", "--term=full", "--centres=2"],
    "auto": ["--auto", "--interval-slots=10"],
}
"""H5parms of chains, and the options that give them. Each one's residual has its name."""

IDENTIFIED = [
    {"term": ["tec"]},
    {"term": [text.removeprefix("--term=") for text in EVERY_TYPE]},
    {"term": ["Full", "delay:freq=2.5MHz:time=90s"], "interval_slots": 7, "band_channels": 3},
    {"term": ["scalar:time=scan:freq=all:smooth=both", "tec:time=0.5min:tie=CS*:tie=A+it's+é"]},
    {"term": ["tec:fixed=tec000", "diagonal:common:fixed=amplitude000+phase000", "rotation"]},
]
"""Settings for which the text that identifies their chain is recorded."""

IDENTIFY = """
import json, sys, stochcal
from stochcal.planning.terms import terms_of
print(json.dumps([repr(terms_of(stochcal.Settings(**given))) for given in json.loads(sys.argv[1])]))
"""

STANDARD = ("FLAG", "WEIGHT", "WEIGHT_SPECTRUM", "SIGMA")
CORRECTED = ("--output", "corrected-data", "--correct-towards", "D0")

MEMBERS = """\
version = 1

[federations.deep-field]
members = ["north", "south"]

[federations."cycle.2"]
Members = ["north"]
outside = "solutions.h5"
"""

READ_BACK = """
import json, sys, numpy, stochcal
for path in sys.argv[1:]:
    read = stochcal.read_solutions(path)
    trace = {f"trace {name}": values for name, values in read.trace.items()}
    provenance = json.dumps(dict(read.provenance))
    numpy.savez(path[:-3], jones=read.jones, provenance=provenance, **vars(read.axes), **trace)
"""


def observation(release, old, name, *options):
    folder = release.home / name
    old.run("simulate", folder, *SCENARIO.split(), "--noise", NOISE, *options)
    set_times(folder)
    return folder


def with_flux_lists(folder):
    """The sky again, as an AO model that gives each source's flux at three frequencies."""
    lines = ["skymodel fileformat 1.1"]
    for row in re.findall(r".*POINT.*", (folder / "sky.txt").read_text()):
        name, _, patch, ra, dec, flux = row.split(", ")[:6]
        position = "{}h{}m{}s {}d{}m{}s".format(*ra.split(":"), *dec.split(".", 2))
        lines += ["source {", f'name "{name}"', f'cluster "{patch}"']
        lines += ["component {", "type point", f"position {position}"]
        for mhz in (100, 150, 200):
            jy = float(flux) * (mhz / 150) ** -0.7
            lines += ["measurement {", f"frequency {mhz} MHz", f"fluxdensity Jy {jy} 0 0 0", "}"]
        lines += ["}", "}"]
    (folder / "sky.txt").write_text("\n".join(lines) + "\n")
    return folder


def finished_run(release, old):
    """Undisturbed calibrations, their options, and their solutions as the release reads them."""
    folder = observation(release, old, "finished")
    old.run(*calibration(folder))
    for name, options in SOLUTIONS.items():
        target = ("--solutions", folder / f"{name}.h5")
        old.run(*calibration(folder, *options.split(), "--solutions-only", *target))
    old.python("-c", READ_BACK, *folder.glob("*.h5"))
    old.run("apply", *sets_in(folder), "--solutions", folder / "solutions.h5", *CORRECTED)
    text = json.loads(str(np.load(folder / "solutions.npz")["provenance"]))["settings"]
    (folder / "options.toml").write_text(text.replace(f"{folder}/", ""))
    (folder / "federations.toml").write_text(MEMBERS)
    score = "import sys, stochcal.simulate as s; print(s.score(sys.argv[1]))"
    (folder / "score.txt").write_text(old.python("-c", score, folder))
    pack(release, "finished")


def interrupted_runs(release, old):
    """Checkpoints and unfinished columns, of runs killed with two intervals recorded."""
    folder = observation(release, old, "interrupted")
    old.run(*calibration(folder), kill_at=THIRD_CHECKPOINT, status=KILLED)
    pack(release, "interrupted")

    folder = observation(release, old, "interrupted-grpc")
    options = ("--transport", "grpc", "--centres", 2)
    old.run(*calibration(folder, *options), kill_at=THIRD_CHECKPOINT, status=1)
    for log in list(folder.rglob("*.log")):
        log.unlink()
    pack(release, "interrupted-grpc")


def journals(release, old):
    """MSs that only their journal can mend: one lacks a column's files, and one its HISTORY."""
    folder = observation(release, old, "journal-column", "--subbands", 1)
    old.run(*calibration(folder))
    old.run(*calibration(folder, "--overwrite"), kill_at="removecols returns", status=KILLED)
    pack(release, "journal-column")

    folder = observation(release, old, "journal-history", "--subbands", 1)
    old.run(*calibration(folder), kill_at="scratch/HISTORY ->", status=KILLED)
    pack(release, "journal-history")


def chains(release, old):
    """Chains on a sky of flux lists: finished, killed, and the texts that identify them."""
    folder = with_flux_lists(observation(release, old, "chains"))
    for name, options in CHAINS.items():
        own = ("--solutions", folder / f"{name}.h5", "--output-column", name.upper())
        old.run(*calibration(folder, *options, *own))
    old.python("-c", READ_BACK, *folder.glob("*.h5"))
    pack(release, "chains")

    for name, moment in (("solutions", THIRD_CHECKPOINT), ("auto", r"-> .*/finished\.")):
        folder = with_flux_lists(observation(release, old, f"interrupted-{name}"))
        old.run(*calibration(folder, *CHAINS[name]), kill_at=moment, status=KILLED)
        pack(release, folder.name)

    texts = json.loads(old.python("-c", IDENTIFY, json.dumps(IDENTIFIED)))
    pairs = json.dumps(list(zip(IDENTIFIED, texts, strict=True)), indent=1)
    (release.records / "identities.json").write_text(pairs + "\n")


def standard_columns(path):
    with table(str(path), ack=False) as ms:
        return {name: ms.getcol(name) for name in STANDARD if name in ms.colnames()}


def saved_columns(release, old):
    """Updated flags and weights, with and without a WEIGHT_SPECTRUM, and an output's output."""
    folder = observation(release, old, "saved", "--weight-spectrum", "--flagged", 0.05)
    for number, path in enumerate(sets_in(folder)):
        with table(str(path), readonly=False, ack=False) as ms:
            for name in ("WEIGHT", "WEIGHT_SPECTRUM"):
                shape = ms.getcol(name).shape
                ms.putcol(name, np.random.default_rng(number).uniform(0.5, 2, shape))
            lost = (ms.getcol("ANTENNA2") == 7) & (np.arange(len(ms)) < len(ms) / 4)
            ms.putcol("DATA", np.where(lost[:, None, None], 0, ms.getcol("DATA")))
            if number:
                ms.removecols("WEIGHT_SPECTRUM")
        np.savez(path.with_suffix(".npz"), **standard_columns(path))
    old.run(*calibration(folder, *CORRECTED, "--flag-unsolved", "--update-weights"))
    second = ("--data-column=CORRECTED_DATA", "--output-column=SECOND")
    old.run(*calibration(folder, *second, "--solutions", folder / "second.h5"))
    third = ("--data-column=SECOND", "--solutions-only", "--solutions", folder / "third.h5")
    old.run(*calibration(folder, *third))
    pack(release, "saved")


def several_sets(release, old):
    """Two MSs that only the record of windows tells apart, and a multi-MS with one part written."""
    folder = observation(release, old, "twins", "--subbands", 1)
    other = observation(release, old, "other", "--subbands", 1, "--gain-scatter", 0.4)
    sets_in(other)[0].rename(folder / "twin.ms")
    old.run(*calibration(folder, "--rho", 0))
    pack(release, "twins")

    folder = observation(release, old, "multi", "--slots", 2)
    first, second = map(str, sets_in(folder))
    with table([first, second], ack=False) as whole:
        whole.rename(str(folder / "whole.mms"))
    old.run("calibrate", first, "--sky", folder / "sky.txt", "--solutions", folder / "first.h5")
    pack(release, "multi")


def second_journal(release, old):
    """An MS whose table.info has its copy beside it."""
    folder = observation(release, old, "journal-info", "--subbands", 1, "--slots", 2)
    old.run(*calibration(folder), kill_at="remove .*/stochcal-journal-2", status=KILLED)
    pack(release, "journal-info")


def authority(release, old):
    """A CA's register and its revocation list. Its keys are not kept."""
    folder = release.home / "authority"
    old.run("certs", "init", folder, "--centre", "north")
    for holder in ("north-client", "aggregator"):
        old.run("certs", "revoke", folder / holder, "--ca", folder / "ca")
    (folder / "list.txt").write_text(old.run("certs", "list", "--ca", folder / "ca"))
    for key in list(folder.rglob("*.key")):
        key.unlink()
    pack(release, "authority")


def fusion_state(release, old):
    """A fusion service killed with a job in each state, and the metrics of all three services."""
    folder, certs = observation(release, old, "fusion"), release.home / "certs"
    old.run("certs", "init", certs, "--centre", "north")
    shutil.copy(release.home / "finished" / "solutions.h5", folder / "initial.h5")
    common = ("--sky", folder / "sky.txt", *OPTIONS)
    with ExitStack() as stack:

        def serve(role, *options, **how):
            holder = role if role == "aggregator" else f"north-{role}"
            return stack.enter_context(old.serve(role, "--certs", certs / holder, *options, **how))

        def job(*words, **how):
            link = ("--fusion", fusion.address, "--certs", certs / "north-client")
            return old.run("job", *words, *link, **how)

        aggregator = serve("aggregator", "--member", "deep/north")
        agent = serve("agent", "--data-root", folder, "--name", "agent")
        fusion = serve(
            *("fusion", "--agent", agent.address, "--aggregator", aggregator.address),
            *("--state-dir", folder / "state", "--silence-seconds", SECONDS),
            kill_at=r"-> .*/running/checkpoints/interval-2\.",
        )
        job("submit", "--id", "done", "--federation", "deep", "--solutions-only", "--wait", *common)
        job("submit", "--id", "failed", "--data-column", "ABSENT", "--wait", *common, status=2)
        services = {"agent": agent, "fusion": fusion, "aggregator": aggregator}
        metrics = {role: service.metrics() for role, service in services.items()}

        agent.process.send_signal(signal.SIGSTOP)  # Jobs queue up behind the first meanwhile.
        job("submit", "--id", "running", "--initial-solutions", folder / "initial.h5", *common)
        job("submit", "--id", "cancelled", "--solutions-only", *common)
        job("cancel", "cancelled")
        job("submit", "--id", "queued", "--solutions-only", "--gains", "diagonal", *common)
        if release in LATER:
            shutil.copy(release.home / "chains" / "sky.txt", folder / "lists.txt")
            chain = ("--federation", "deep", "--term", "full", "--output-column", "CHAIN")
            job("submit", "--id", "chain", *chain, *OPTIONS, "--sky", folder / "lists.txt")
        (folder / "jobs.json").write_text(job("list", "--json"))
        agent.process.send_signal(signal.SIGCONT)
        assert fusion.process.wait(SECONDS) == KILLED
    pack(release, "fusion")
    (release.records / "metrics.json").write_text(as_lines(metrics))


def cluster_state(release, old):
    """The labels and mounts of a cluster's containers. Its keys are not kept."""
    folder = observation(release, old, "cluster", "--slots", 1, "--channels", 1)
    engine = ("-m", "compatibility.fake_engine", folder / "containers.json", "cluster")
    limits = ("--memory", "1GB", "--threads", 2)
    old.python(*engine, "up", folder, "--centres", 2, "--state-dir", folder / "state", *limits)
    (folder / "status.json").write_text(old.python(*engine, "status", "--json"))
    shutil.rmtree(folder / "state" / "certs")
    pack(release, "cluster")


def surface(release, old):
    """Its Python names, its commands and its protos."""
    (release.records / "surface.json").write_text(old.python("-m", "compatibility.surface"))
    buf, protos = Path(sysconfig.get_path("scripts"), "buf"), release.records / "protos.binpb"
    subprocess.run(
        [buf, "build", old.tree / "proto", "--exclude-source-info", "-o", protos], check=True
    )


def main(number, *chosen):
    (release,) = (release for release in RELEASES if release.number == number)
    if (old := release.version()) is None:
        sys.exit(f"This repository lacks commit {release.commit}. Run git fetch --unshallow.")
    later = (chains, saved_columns, several_sets, second_journal, authority)
    own = (journals,) if release == FIRST else later
    release.records.mkdir(exist_ok=True)
    release.home.mkdir()
    try:
        for step in (surface, finished_run, interrupted_runs, *own, fusion_state, cluster_state):
            if step.__name__ in chosen or not chosen:
                print(step.__doc__, flush=True)
                step(release, old)
    finally:
        shutil.rmtree(release.home)


if __name__ == "__main__":
    main(*sys.argv[1:])
