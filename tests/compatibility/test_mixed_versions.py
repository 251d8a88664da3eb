"""Released services and clients work beside today's, whichever of the two makes the call.

client ──▶ fusion ──▶ agents
today      released   today and released      centre north
released   today      today and released      centre south
"""

import functools
import io
import shutil
from contextlib import ExitStack, contextmanager, redirect_stdout

import numpy as np
import pytest

import stochcal
from compatibility.archives import INTERVALS, OPTIONS, assert_same_residual, column
from compatibility.versions import CURRENT, LATER, RELEASES, SECONDS
from stochcal.simulate import Scenario, score, simulate
from stochcal_cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.timeout(SECONDS)]

SETS = {"north": "sb[01].ms", "south": "sb[23].ms"}
STATIONS, SLOTS, DIRECTIONS, BASIS_TERMS = 10, 8, 2, 3
TERMS = ("delay:common", "full:time=2slots:freq=20MHz:smooth=freq", "tec:time=1slot:smooth=time")
CHAIN = ("--interval-slots=4", "--threads=1", *(f"--term={term}" for term in TERMS))
JOBS = {"plain": OPTIONS, "chain": CHAIN, "auto": ("--auto", "--threads=1")}
SOLVED = {"plain": INTERVALS, "chain": 2, "auto": 1}  # intervals
EFFICIENCY_DB = 0.9  # Student's t takes up 0.6 dB more noise than least squares; 3σ of chance, 0.3.
SAME_DB = 0.05  # Scores that differ by less are the same.


def run(version, *words):
    """What a command prints. Today's needs no process of its own."""
    if version != CURRENT:
        return version.run(*words)
    with redirect_stdout(io.StringIO()) as printed:
        assert main(list(map(str, words))) == 0
    return printed.getvalue()


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    sizes = {"stations": STATIONS, "directions": DIRECTIONS, "subbands": 4, "slots": SLOTS}
    scenario = Scenario(preset="micro", noise=0.05, gain_slots=2, **sizes)
    return simulate(scenario, tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def least_squares_db(observation):
    """The score of least squares if each centre fits its polynomials to its own bands.

    Each real parameter takes up half of a sample's noise power. A unitary matrix is not fitted.
    """
    signal = np.stack([observation.truth.signal(band) for band in range(len(observation.ms))])
    noise = np.mean(np.abs(column(observation.folder, "DATA") - signal) ** 2)
    parameters = INTERVALS * len(SETS) * BASIS_TERMS * DIRECTIONS * (8 * STATIONS - 4)
    return 10 * np.log10(parameters * noise / 2 / np.sum(np.abs(signal) ** 2))


@pytest.fixture(scope="module")
def alone(observation):
    """Gives the column that one version writes when it has both centres in one process."""

    @functools.cache
    def calibrate(version, job):
        name = f"ALONE_{calibrate.cache_info().misses}"
        own = ("--output-column", name, "--solutions", observation.folder / f"{name}.h5")
        given = (*observation.ms, "--sky", observation.sky, *JOBS[job], "--centres=2")
        run(version, "calibrate", *given, *own)
        return name

    return calibrate


@pytest.fixture(scope="module")
def certs_of(tmp_path_factory):
    """North's are issued by the release, and south's by today's stochcal from the release's CA."""

    @functools.cache
    def issue(old):
        folder = tmp_path_factory.mktemp("keys") / "certs"
        old.run("certs", "init", folder, "--centre", "north")
        for role in ("agent", "fusion", "client"):
            place = (folder / f"south-{role}", "--ca", folder / "ca", "--centre", "south")
            run(CURRENT, "certs", "issue", role, *place)
        return folder

    return issue


@pytest.fixture(scope="module")
def agent_of(observation):
    """Gives the address of a centre's agent of some version."""
    with ExitStack() as stack:

        @functools.cache
        def serve(version, holder):
            own = ("--certs", holder, "--name", "today" if version == CURRENT else "released")
            agent = version.serve("agent", *own, "--data-root", observation.folder)
            return stack.enter_context(agent).address

        yield serve


@pytest.fixture
def federation(observation, certs_of, agent_of, tmp_path):
    """Starts two centres, and gives a function that runs a job at both and returns its column."""

    @contextmanager
    def start(old, hub, south, agents):
        certs, links = certs_of(old), {}
        fusions, clients = {"north": old, "south": south}, {"north": CURRENT, "south": old}

        def calibrate(job):
            output = f"{tmp_path.name}_{job}".upper()
            words = ("--id", job, "--federation", "deep", "--sky", observation.sky, *JOBS[job])
            for centre, client in clients.items():
                own = (SETS[centre], f"--output-column={output}", *links[centre])
                run(client, "job", "submit", *words, *own)
            for centre, client in clients.items():
                summary = run(client, "job", "watch", job, *links[centre])
                assert f"Calibrated {SOLVED[job]} interval(s)" in summary
                assert "not federated" not in summary
                fetched = tmp_path / f"{centre}-{job}.h5"
                run(client, "job", "fetch", job, fetched, *links[centre])
                assert len(stochcal.read_solutions(fetched).jones) == (
                    INTERVALS if job == "plain" else SLOTS
                )
                state = (tmp_path / centre / "jobs" / job / "job.json").read_text()
                assert '.ms": "released"' in state
                assert ('.ms": "today"' in state) == (CURRENT in agents)
            return output

        with ExitStack() as stack:
            members = [f"--member=deep/{centre}" for centre in SETS]
            own = ("--certs", certs / "aggregator", "--round-seconds", SECONDS, *members)
            aggregator = stack.enter_context(hub.serve("aggregator", *own))
            for centre, version in fusions.items():
                own = ["--certs", certs / f"{centre}-fusion", "--state-dir", tmp_path / centre]
                own += ["--aggregator", aggregator.address, "--silence-seconds", SECONDS]
                own += [f"--agent={agent_of(agent, certs / f'{centre}-agent')}" for agent in agents]
                fusion = stack.enter_context(version.serve("fusion", *own))
                links[centre] = ("--fusion", fusion.address, "--certs", certs / f"{centre}-client")
            yield calibrate

    return start


@pytest.mark.parametrize("hub", [pytest.param("released", marks=pytest.mark.qualify), "today"])
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_a_federation_of_both_versions(
    release, hub, version_of, federation, observation, alone, least_squares_db, tmp_path
):
    old, folder = version_of(release), observation.folder
    with federation(old, old if hub == "released" else CURRENT, CURRENT, (old, CURRENT)) as solve:
        outputs = {
            job: solve(job) for job in (["plain", "chain"] if release in LATER else ["plain"])
        }
        if release in LATER and hub == "today":
            solve("auto")
            north, south = (stochcal.read_solutions(tmp_path / f"{at}-auto.h5") for at in SETS)
            assert "chose together" in north.provenance["choice"]
            assert north.provenance["choice"] == south.provenance["choice"]

    for job, output in outputs.items():
        assert_same_residual(column(folder, output), column(folder, alone(CURRENT, job)))
        if release in LATER:  # Rounding moves the first release's own score by 0.7 dB.
            peers = [score(observation, alone(version, job)) for version in (old, CURRENT)]
            assert score(observation, output) < max(peers) + SAME_DB
    assert score(observation, outputs["plain"]) < least_squares_db + EFFICIENCY_DB


@pytest.mark.parametrize("release", LATER, ids=str)
def test_released_sites_solve_a_chain_through_todays_aggregator(
    release, version_of, federation, observation, alone
):
    old = version_of(release)
    with federation(old, CURRENT, old, (old,)) as solve:
        output = solve("chain")
    wanted = alone(old, "chain")
    assert_same_residual(column(observation.folder, output), column(observation.folder, wanted))
    assert score(observation, output) == pytest.approx(score(observation, wanted), abs=SAME_DB)


@pytest.mark.parametrize("release", LATER, ids=str)
def test_each_version_obeys_a_revocation_list_that_both_have_added_to(
    release, version_of, tmp_path, capsys
):
    old, certs = version_of(release), tmp_path / "certs"
    old.run("certs", "init", certs, "--centre", "north")
    for name in ("second", "third"):
        place = (certs / name, "--ca", certs / "ca", "--centre", "north")
        run(CURRENT, "certs", "issue", "client", *place)
    old.run("certs", "revoke", certs / "north-client", "--ca", certs / "ca")
    run(CURRENT, "certs", "revoke", certs / "second", "--ca", certs / "ca")
    shutil.copy(certs / "ca" / "ca.crl", certs / "north-fusion")
    own = ("--certs", certs / "north-fusion", "--state-dir", tmp_path / "state")
    with old.serve("agent", "--certs", certs / "north-agent", "--data-root", tmp_path) as agent:
        for version in (old, CURRENT):
            with version.serve("fusion", *own, "--agent", agent.address) as fusion:
                words = ["job", "list", "--fusion", fusion.address, "--certs"]
                assert main([*words, str(certs / "third")]) == 0
                for revoked in ("north-client", "second"):
                    assert main([*words, str(certs / revoked)]) != 0
                    assert "revoked" in capsys.readouterr().err
