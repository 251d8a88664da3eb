"""What agents and fusion services refuse, and that a job goes on beside it."""

import json
import shutil

import grpc
import h5py
import numpy as np
import pytest
from casacore.tables import table
from grpc import StatusCode

from stochcal.errors import InputError, MeasurementSetError, SettingsError, SolutionsError
from stochcal.rpc.codec.arrays import encode
from stochcal.rpc.codec.job_settings import PATH_FIELDS
from stochcal.rpc.options import MAX_MESSAGE_BYTES
from stochcal.rpc.security.credentials import IDENTITY_KEY
from stochcal.rpc.v1 import agent_pb2, fusion_pb2
from support.cluster import assert_same_output
from support.services import raw_channel

pytestmark = pytest.mark.slow


@pytest.fixture
def call(services):
    """Make one call with the given certificates, and return its status and details."""

    def call(server, method, request, certs, metadata=None):
        data = request if isinstance(request, bytes) else request.SerializeToString()
        path = f"/stochcal.v1.{server.identity.role.capitalize()}Service/{method}"
        trust = services.authority.folder
        with raw_channel(server.address, server.identity, trust, certs) as channel:
            try:
                channel.unary_unary(path)(data, timeout=20, metadata=metadata)
            except grpc.RpcError as error:
                return error.code(), error.details()
        return StatusCode.OK, ""

    return call


@pytest.mark.parametrize("target", ["agent", "fusion"])
def test_callers_and_messages_are_refused_beside_a_job(
    services, site, data, reference, call, target
):
    job = site.submit(data)
    server, role, method, request = (
        site.fusion,
        "client",
        "Cancel",
        fusion_pb2.CancelRequest(id=job),
    )
    if target == "agent":
        server, role, method = site.agents[0], "fusion", "Open"
        request = agent_pb2.OpenRequest(ticket={"job": job}, paths=[f"{data.name}/sb0.ms"])
    good, posing = services.certs(role, "north"), [(IDENTITY_KEY, f"stochcal://{role}/north")]
    unproven = (None, services.foreign_certs(role, "north"), services.expired_certs(role, "north"))
    others = [(name, "north") for name in ("agent", "fusion", "client") if name != role]
    others += [("aggregator", ""), (role, "south")]

    site.await_progress(job)
    with site.agents[1].frozen():  # which holds the job in mid-run
        for certs in unproven:
            assert call(server, method, request, certs)[0] is StatusCode.UNAVAILABLE
        for identity in others:
            code, _ = call(server, method, request, services.certs(*identity), posing)
            assert code is StatusCode.PERMISSION_DENIED, identity
        assert call(server, method, b"\xff\xff\xff", good)[0] is StatusCode.INVALID_ARGUMENT
        oversized = bytes(MAX_MESSAGE_BYTES + 1)
        assert call(server, method, oversized, good)[0] is StatusCode.RESOURCE_EXHAUSTED
        if target == "agent":
            request.ticket.job = "another"
            assert call(server, "Open", request, good) == (
                StatusCode.UNAVAILABLE,
                f"It is busy with job {job}.",
            )
            stale = agent_pb2.StepRequest(ticket={"job": job}, z=encode(np.zeros(3, complex)))
            assert call(server, "Step", stale, good)[0] is StatusCode.NOT_FOUND
        assert site.client.status(job).state == "running"
    site.client.wait(job)
    assert_same_output(data, reference)
    assert not [record for record in site.fusion.logged("Trying again") if job in record["message"]]


def test_no_setting_names_a_file_at_a_service(services, site, data, call, tmp_path):
    assert {"sky", "solutions", "initial_solutions"} <= PATH_FIELDS
    for name in PATH_FIELDS:
        text = json.dumps({name.upper(): str(tmp_path / "file"), "model-column": "MODEL_DATA"})
        submit = fusion_pb2.SubmitRequest(settings_json=text)
        open_ = agent_pb2.OpenRequest(paths=[f"{data.name}/sb0.ms"], settings_json=text)
        for server, method, request, role in (
            (site.fusion, "Submit", submit, "client"),
            (site.agents[0], "Open", open_, "fusion"),
        ):
            code, details = call(server, method, request, services.certs(role, "north"))
            assert code is StatusCode.INVALID_ARGUMENT
            assert "names a file" in details


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"id": "../up"}, "cannot be a job's id"),
        ({"settings_json": "{"}, "not JSON"),
        ({"settings_json": "[]"}, "JSON object"),
        ({"settings_json": '{"intervl-slots": 3}'}, "Did you mean interval-slots"),
        ({"settings_json": '{"rho": -1}'}, "--rho is -1"),
        ({"settings_json": '{"memory": "lots"}'}, "--memory is 'lots'"),
        ({"settings_json": '{"centres": 2}'}, "one centre"),
        ({"federation": "deep"}, "no --aggregator"),
        ({"sky": None}, "There is no model"),
        ({"sky": {"name": "mine.txt", "content": b"\x1f\x8b"}}, "mine.txt is compressed"),
        ({"sky": {"sha256": "../lock"}}, "not a SHA-256"),
        ({"sky": {"sha256": "0" * 64}}, "Upload it again"),
        ({"initial_solutions": {"content": b"text"}}, "not an H5parm"),
        ({"frame": {"interval_edges": [2, 1]}}, "a later end"),
    ],
)
def test_a_bad_job_is_refused_at_once(site, pristine, call, changes, complaint):
    before = len(site.client.jobs())
    request = fusion_pb2.SubmitRequest(**{"sky": {"content": pristine.sky.read_bytes()}} | changes)
    code, details = call(site.fusion, "Submit", request, site.client_certs)
    assert code is StatusCode.INVALID_ARGUMENT
    assert complaint in details
    assert len(site.client.jobs()) == before


@pytest.mark.parametrize("how", ["link", "storage", "virtual"])
def test_initial_solutions_cannot_refer_to_other_files(site, data, reference, tmp_path, how):
    path, other = shutil.copy(reference.solutions, tmp_path / "a.h5"), str(reference.solutions)
    with h5py.File(path, "r+") as file:
        if how == "link":
            file["sol000/more"] = h5py.ExternalLink(other, "sol000")
        elif how == "storage":
            file.create_dataset("sol000/more", (4,), "u1", external=[(other, 0, 4)])
        else:
            layout = h5py.VirtualLayout((4,), "u1")
            layout[:] = h5py.VirtualSource(other, "sol000/stochcal_provenance", (4,))
            file.create_virtual_dataset("sol000/more", layout)
    with pytest.raises(SolutionsError, match="refers to other files"):
        site.submit(data, initial_solutions=path)


def test_paths_stay_inside_the_data_root(services, site, data, pristine, root, call, tmp_path):
    outside = pristine.copy(tmp_path / "outside")
    (data.folder / "link.ms").symlink_to(outside.ms[0])
    (data.folder / "folder").symlink_to(outside.folder)
    (data.folder / "alias.ms").symlink_to("sb0.ms")
    for name in (
        f"../{outside.folder.relative_to(root.parent)}/sb0.ms",
        str(outside.ms[0]),
        f"{data.name}/link.ms",
        f"{data.name}/folder/sb0.ms",
    ):
        for pattern in (name, name.replace("sb0", "*")):
            with pytest.raises(MeasurementSetError, match="outside the data root"):
                site.client.agents([pattern])
        request = agent_pb2.OpenRequest(paths=[name])
        _, details = call(site.agents[0], "Open", request, services.certs("fusion", "north"))
        assert "outside the data root" in details
    for pattern in ("*", "**", "**/sb?.ms"):
        listed = site.client.agents([f"{data.name}/{pattern}"])[0].measurement_sets
        assert listed == tuple(f"{data.name}/sb{number}.ms" for number in range(4))
    with pytest.raises(MeasurementSetError, match=r"link\.ms: it is a link that leads outside"):
        site.client.wait(site.submit(data))
    with pytest.raises(MeasurementSetError, match="No agent has an MS that matches"):
        site.client.wait(site.submit(data, "*/*.ms"))


@pytest.mark.parametrize(
    "how", ["file", "subtable", "keyword", "rows", "subtable rows", "forwarded"]
)
def test_links_inside_a_set_stay_inside_the_data_root(site, data, pristine, tmp_path, how):
    inner, outer = data.ms[0], pristine.copy(tmp_path / "outside").ms[0]
    if how == "file":
        (inner / "table.f0").unlink()
        (inner / "table.f0").symlink_to(outer / "table.f0")
    elif how == "subtable":
        shutil.rmtree(inner / "ANTENNA")
        (inner / "ANTENNA").symlink_to(outer / "ANTENNA")
    elif how == "keyword":
        with table(str(inner), readonly=False, ack=False) as ms:
            ms.putkeyword("ANTENNA", f"Table: {outer / 'ANTENNA'}")
        shutil.rmtree(inner / "ANTENNA")
    elif how == "forwarded":
        with table(str(inner), readonly=False, ack=False) as ms:
            ms.putcolkeyword("DATA", "_ForwardColumn_TableName", str(outer))
    else:
        part = "ANTENNA" if how == "subtable rows" else ""
        shutil.rmtree(inner / part)
        with table(str(outer / part), ack=False) as whole:
            whole.query("ROWNUMBER() >= 0", name=str(inner / part)).close()
    with pytest.raises(MeasurementSetError, match=r"sb0\.ms .* outside the data root"):
        site.client.wait(site.submit(data, "sb0.ms", solutions_only=True))


def test_a_link_that_stays_inside_is_followed(site, data):
    shutil.rmtree(data.ms[0] / "ANTENNA")
    (data.ms[0] / "ANTENNA").symlink_to(data.ms[1] / "ANTENNA")
    assert site.client.wait(site.submit(data, "sb0.ms", interval_slots=24)).intervals == 1


def test_a_job_cannot_turn_the_agents_locks_off(site, data):
    with pytest.raises(SettingsError, match="Start the agent with --no-locking"):
        site.client.wait(site.submit(data, locking=False))
    with pytest.raises(InputError, match="There is no job 'none'"):
        site.client.cancel("none")
