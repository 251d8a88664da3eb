"""Two real sites that solve one chain of terms, each with half the band."""

import secrets
import shlex

import numpy as np
import pytest
from casacore.tables import table

from stochcal.simulate import Scenario, simulate
from support.cluster import Data, start_site

pytestmark = pytest.mark.slow

SETS = {"north": "sb0.ms", "south": "sb1.ms"}
CHAIN = ("diagonal:freq=12MHz:smooth=freq", "tec:time=1slot:smooth=time")


@pytest.fixture(scope="module")
def sites(services, root):
    link = ("--member", "pair/north", "--member", "pair/south")
    hub = services.start("aggregator", *link)
    sites = {
        name: start_site(services, name, [root], fusion=("--aggregator", hub.address))
        for name in SETS
    }
    yield sites
    for service in (
        hub,
        *(process for site in sites.values() for process in (site.fusion, *site.agents)),
    ):
        service.kill()


@pytest.fixture
def halves(root):
    folder = root / f"obs-{secrets.token_hex(4)}"
    simulate(Scenario(preset="ionosphere", subbands=2, channels=8), folder)
    return Data(folder)


def submit(sites, data, **options):
    for name, site in sites.items():
        site.submit(data, SETS[name], federation="pair", **options)


def test_the_sites_choose_together_and_solve_what_one_centre_does(sites, halves, tmp_path):
    whole = halves.copy(tmp_path / "whole")
    submit(sites, halves, auto=True, interval_slots=10)
    north, south = (site.client.wait(halves.name) for site in sites.values())
    assert north.choice == south.choice
    assert not north.unfederated + south.unfederated
    words = shlex.split(north.choice)
    whole.embedded(interval_slots=int(words[1]), term=tuple(words[3::2]))
    assert halves.score() == pytest.approx(whole.score(), abs=0.2)


def test_a_site_that_starts_late_and_is_killed_costs_nothing(sites, halves, tmp_path):
    with table(str(halves.ms[1]), readonly=False, ack=False) as ms:
        time = ms.getcol("TIME")
        ms.putcol("FIELD_ID", (time == time.min()).astype(np.int32))  # another field's slot
    with table(str(halves.ms[1] / "FIELD"), readonly=False, ack=False) as fields:
        fields.copyrows(fields, nrow=1)
        fields.putcol("NAME", ["target", "other"])
    whole, options = (
        halves.copy(tmp_path / "whole"),
        {"term": CHAIN, "interval_slots": 4, "field": "0"},
    )
    submit(sites, halves, **options)
    sites["south"].await_progress(halves.name)
    sites["south"].fusion.kill()
    sites["south"].fusion.restart()
    assert not any(site.client.wait(halves.name).unfederated for site in sites.values())
    whole.embedded(**options)
    found, wanted = halves.column(), whole.column()
    assert np.linalg.norm(found - wanted) < 0.02 * np.linalg.norm(wanted)
