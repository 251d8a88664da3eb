"""Released services and clients work beside today's, whichever of the two makes the call.

client ──▶ fusion ──▶ agents
today      released   today and released      centre north
released   today      today and released      centre south
"""

from contextlib import ExitStack

import pytest

import stochcal
from compatibility.archives import INTERVALS, OPTIONS, assert_same_residual, column
from compatibility.versions import CURRENT, RELEASE, SECONDS, Version, released_tree
from stochcal.simulate import Scenario, score, simulate

pytestmark = [pytest.mark.slow, pytest.mark.timeout(SECONDS)]

SETS = {"north": "sb[01].ms", "south": "sb[23].ms"}


@pytest.fixture(scope="module")
def released():
    if (tree := released_tree()) is None:
        pytest.skip(f"This copy of the repository lacks commit {RELEASE}: git fetch --unshallow")
    version = Version(tree)
    assert version.python("-c", "import stochcal; print(stochcal.__file__)").startswith(str(tree))
    return version


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    """Its RESIDUAL_DATA comes from the same two centres in one process."""
    sizes = {"stations": 10, "subbands": 4, "slots": 8, "gain_slots": 2, "directions": 2}
    made = simulate(Scenario(preset="micro", noise=0.05, **sizes), tmp_path_factory.mktemp("data"))
    stochcal.calibrate(made.ms, sky=made.sky, interval_slots=2, centres=2)
    return made


@pytest.fixture(scope="module")
def worse_score(released, observation):
    """That of the worse of the two versions, when each has the two centres to itself.

    On so small a set, rounding moves the release's score by 0.7 dB, and any mix of versions rounds
    differently. So the release has several runs, with a ρ that differs in its ninth digit.
    """
    scores, given = [score(observation)], (*observation.ms, "--sky", observation.sky, *OPTIONS)
    own = ("--output-column=RELEASED", "--solutions", observation.folder / "released.h5")
    for run in range(6):
        rho = stochcal.Settings.model_fields["rho"].default * (1 + 1e-9 * run)
        released.run("calibrate", *given, "--centres=2", f"--rho={rho}", "--overwrite", *own)
        scores.append(score(observation, "RELEASED"))
    return max(scores)


@pytest.fixture(scope="module")
def certs(released, tmp_path_factory):
    """North's are issued by the release, and south's by today's stochcal from the release's CA."""
    folder = tmp_path_factory.mktemp("keys") / "certs"
    released.run("certs", "init", folder, "--centre", "north")
    for role in ("agent", "fusion", "client"):
        place = (folder / f"south-{role}", "--ca", folder / "ca", "--centre", "south")
        CURRENT.run("certs", "issue", role, *place)
    return folder


@pytest.fixture(scope="module")
def agents(released, observation, certs):
    """For each centre, the options that give a fusion service one agent of each version."""
    with ExitStack() as stack:
        options = {centre: [] for centre in SETS}
        for centre in SETS:
            for name, version in (("released", released), ("today", CURRENT)):
                own = ("--certs", certs / f"{centre}-agent", "--name", name)
                agent = version.serve("agent", *own, "--data-root", observation.folder)
                options[centre] += ["--agent", stack.enter_context(agent).address]
        yield options


@pytest.mark.parametrize("hub", ["released", "today"])
def test_a_federation_of_both_versions(
    released, observation, worse_score, certs, agents, tmp_path, hub
):
    fusions, clients = {"north": released, "south": CURRENT}, {"north": CURRENT, "south": released}
    output = f"UNDER_{hub.upper()}"
    with ExitStack() as stack:
        members = [f"--member=deep/{centre}" for centre in SETS]
        aggregator = stack.enter_context(
            (released if hub == "released" else CURRENT).serve(
                "aggregator", "--certs", certs / "aggregator", "--round-seconds", SECONDS, *members
            )
        )
        links = {}
        for centre, version in fusions.items():
            options = ["--certs", certs / f"{centre}-fusion", "--state-dir", tmp_path / centre]
            options += ["--aggregator", aggregator.address, "--silence-seconds", SECONDS]
            fusion = stack.enter_context(version.serve("fusion", *options, *agents[centre]))
            links[centre] = ("--fusion", fusion.address, "--certs", certs / f"{centre}-client")

        job = ("--id", "mixed", "--federation", "deep", "--sky", observation.sky, *OPTIONS)
        for centre, client in clients.items():
            client.run(
                "job", "submit", SETS[centre], *job, f"--output-column={output}", *links[centre]
            )
        for centre, client in clients.items():
            summary = client.run("job", "watch", "mixed", *links[centre])
            assert f"Calibrated {INTERVALS} interval(s)" in summary
            assert "not federated" not in summary
            client.run("job", "fetch", "mixed", tmp_path / f"{centre}.h5", *links[centre])
            assert len(stochcal.read_solutions(tmp_path / f"{centre}.h5").jones) == INTERVALS
            state = (tmp_path / centre / "jobs" / "mixed" / "job.json").read_text()
            assert '.ms": "released"' in state and '.ms": "today"' in state

    assert_same_residual(column(observation.folder, output), column(observation.folder))
    assert score(observation, output) < worse_score + 0.5
