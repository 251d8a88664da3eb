"""No Measurement Set is left out of a job in silence."""

import os
import shutil
import subprocess
import sys

import pytest
from casacore.tables import table

from stochcal.errors import MeasurementSetError
from stochcal_agent.root import DataRoot
from support.cluster import assert_same_output, start_site
from support.services import eventually

pytestmark = pytest.mark.slow


def faults(root, pattern):
    found = map(DataRoot(root).describe, DataRoot(root).find(pattern))
    return {found_set.name: found_set.fault for found_set in found}


@pytest.mark.parametrize("pattern", ["**", "obs/*.ms", "*/sb?.ms", "obs/**/sb*"])
@pytest.mark.parametrize("how", ["no table.dat", "empty", "dangling", "outside"])
def test_what_should_be_a_set_but_is_none_is_reported(pristine, tmp_path, pattern, how):
    root = tmp_path / "root"
    path = pristine.copy(root / "obs").ms[2]
    (root / "software").symlink_to(tmp_path)
    (root / "obs" / "empty folder").mkdir()
    if how == "no table.dat":
        (path / "table.dat").unlink()
    else:
        moved = path.rename(tmp_path / "moved")
        path.mkdir() if how == "empty" else path.symlink_to(moved if how == "outside" else "gone")
    found = faults(root, pattern)
    assert list(found) == [f"obs/sb{number}.ms" for number in range(4)]
    assert [bool(fault) for fault in found.values()] == [False, False, True, False]


@pytest.mark.parametrize(
    ("closed", "mode", "named"),
    [
        ("obs/sb2.ms", 0o000, "obs/sb2.ms"),
        ("obs/sb2.ms", 0o444, "obs/sb2.ms"),
        ("obs/sb2.ms/table.dat", 0o000, "obs/sb2.ms"),
        ("obs", 0o111, "obs"),
    ],
)
def test_what_the_agent_may_not_read_is_reported(pristine, tmp_path, closed, mode, named):
    pristine.copy(tmp_path / "obs")
    (tmp_path / "lost+found").mkdir(0o000)
    (tmp_path / closed).chmod(mode)
    code = (
        "import sys; from pathlib import Path; from stochcal_agent.root import DataRoot; "
        "root = DataRoot(Path(sys.argv[1])); "
        "[print(s.name, s.fault) for s in map(root.describe, root.find('**')) if s.fault]"
    )
    # Root reads everything, unless it gives up these capabilities.
    meek = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    told = subprocess.check_output([*meek, sys.executable, "-c", code, tmp_path], text=True)
    (tmp_path / closed).chmod(0o700)
    assert told == f"{named} permission denied\n"


def test_a_job_fails_on_an_unreadable_set_and_else_names_those_it_used(site, data):
    (data.ms[2] / "table.dat").unlink()
    with pytest.raises(MeasurementSetError, match=r"cannot read obs-\w+/sb2\.ms: it has no table"):
        site.client.wait(site.submit(data))
    lines = site.client.wait(site.submit(data, "sb[013].ms", interval_slots=24)).lines()
    assert f"Measurement Sets: 3 used, {data.name}/sb{{{{0..1}},3}}.ms" in lines


def test_other_hours_under_one_name_are_refused_and_a_true_copy_is_not(services, data, tmp_path):
    roots = [tmp_path / "early", tmp_path / "late"]
    with table(str(data.ms[0]), ack=False) as ms:
        half = ms.nrows() // 2
        for root, rows in zip(roots, (range(half), range(half, 2 * half)), strict=True):
            shutil.copytree(data.ms[1], root / "copy.ms")
            with ms.selectrows(list(rows)) as part:
                part.copy(str(root / "hours.ms"), deep=True).close()
    assert len({DataRoot(root).stamp("hours.ms") for root in roots}) == 1
    site, settings = start_site(services, "north", roots), data.settings(interval_slots=24)
    with pytest.raises(MeasurementSetError, match=r"different MSs that are all called hours\.ms"):
        site.client.wait(site.client.submit([], settings).id)
    summary = site.client.wait(site.client.submit(["copy.ms"], settings).id)
    assert summary.measurement_sets == ("copy.ms",)
    assert [process.stop() for process in (site.fusion, *site.agents)] == [0, 0, 0]


def test_a_started_job_does_without_a_dead_agent_and_a_new_one_waits(
    services, root, data, reference
):
    site = start_site(services, "north", [root, root])
    client, job = site.client, ([f"{data.name}/*.ms"], data.settings())
    client.submit(*job, id="first", min_agents=2)
    site.await_progress("first")
    with site.agents[1].frozen():
        assert client.submit(*job, id="first", min_agents=3).state == "running"
        client.cancel("first")
    site.agents[1].kill()
    assert [*client.watch("first")][-1].state == "cancelled"
    client.resume("first")
    assert client.wait("first").resumed >= 1
    assert_same_output(data, reference)
    assert client.submit(*job, id="first", min_agents=1).state == "done"

    client.submit(*job, id="second")
    with pytest.raises(AssertionError):
        eventually(lambda: client.status("second").owners, seconds=11)
    assert [process.stop() for process in (site.fusion, site.agents[0])] == [0, 0]
