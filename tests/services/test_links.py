"""The link from fusion to agent: large and misshapen messages, and finding agents again."""

import dataclasses
import random
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from stochcal.config import Settings
from stochcal.consensus.basis import Basis
from stochcal.planning.arguments import sky_of
from stochcal.planning.plan import basis_of, make_plan
from stochcal.protocol import agent as protocol
from stochcal.protocol.summary import Progress, Summary
from stochcal.roles.fusion.agents import Centre
from stochcal.roles.fusion.job import Job
from stochcal.rpc.clients.agent import RemoteAgent
from stochcal.rpc.codec import agent as agent_codec
from stochcal.rpc.codec.fields import fields_of
from stochcal.rpc.server.runner import Server
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import agent_pb2, fusion_pb2
from stochcal.sky.model import Direction
from stochcal_agent.holder import JobHolder
from stochcal_agent.root import DataRoot
from stochcal_agent.servicer import service
from stochcal_agent.settings import AgentSettings
from stochcal_fusion import discovery, ownership
from support.cluster import assert_same_output


@pytest.mark.parametrize(
    ("value", "message", "apart"),
    [
        (protocol.Spectrum, agent_pb2.Spectrum, ()),
        (protocol.Dataset, agent_pb2.Dataset, ()),
        (protocol.Plan, agent_pb2.Plan, ()),
        (Direction, agent_pb2.Direction, ()),
        (protocol.Footprint, agent_pb2.PrepareResponse, ()),
        (protocol.PrepareResult, agent_pb2.PrepareResponse, ("footprint",)),
        (protocol.InitialFit, agent_pb2.StartResponse, ()),
        (protocol.Misfit, agent_pb2.AssessResponse, ()),
        (protocol.Step, agent_pb2.StepRequest, ()),
        (protocol.Moments, agent_pb2.StepResponse, ()),
        (protocol.ConsensusResult, agent_pb2.ConcludeRequest, ()),
        (protocol.IntervalSolutions, agent_pb2.ConcludeResponse, ()),
        (Progress, fusion_pb2.JobProgress, ()),
        (Summary, fusion_pb2.JobSummary, ("solutions", "measurement_sets")),
    ],
)
def test_every_field_of_the_roles_has_a_place_on_the_wire(value, message, apart):
    names = {field.name for field in dataclasses.fields(value)} - set(apart)
    assert names <= set(message.DESCRIPTOR.fields_by_name)


def test_a_step_arrives_with_every_field():
    step = protocol.Step(3, np.full((2, 3, 4, 2, 2), 1 + 2j), np.array([0.5, 2.0]), 5, restart=True)
    message = agent_pb2.StepRequest(**fields_of(step))
    arrived = agent_codec.decode_step(message, agent_codec.Shapes(2, 3, 4, ()))
    np.testing.assert_equal(vars(arrived), vars(step))


def test_512_stations_128_directions_and_many_bands_go_through(services, monkeypatch, tmp_path):
    """The role is one that hands back what it gets; everything around it is real."""
    bands, stations = 40, tuple(f"S{number}" for number in range(512))
    settings = Settings(model_column=tuple(f"D{k}" for k in range(128)), band_channels=1)
    spectrum = protocol.Spectrum(1e8 + np.arange(bands), np.ones(bands), "linear", (0, 1, 2, 3))
    layout = (stations, np.zeros((512, 3)), (0.0, 1.0), np.arange(2.0), 1.0)
    dataset = protocol.Dataset("a.ms", "", *layout, (spectrum,), (False,) * 128, ())
    held, each = [], np.zeros(128)
    echo = SimpleNamespace(
        open=lambda *_: (dataset,),
        prepare=lambda *_: protocol.PrepareResult(protocol.Footprint(1, 1, False, 0, 0), ()),
        start=lambda job, interval, seeds: held.extend(seeds) or protocol.InitialFit((), 1),
        step=lambda job, _, step: protocol.Moments(step.z, np.zeros((128, 12, 12)), each, 1),
        conclude=lambda *_: protocol.IntervalSolutions(tuple(held), each, {}),
        close=lambda *_: None,
    )
    monkeypatch.setattr("stochcal_agent.holder.OverlappingAgent", lambda *_: echo)
    root = DataRoot(tmp_path)
    servicer = service("echo", root, JobHolder("echo", root, AgentSettings(data_root=tmp_path)))
    server = Server("127.0.0.1:0", services.credentials("agent", "north"), servicer)
    agent = RemoteAgent("echo", server.address, services.credentials("fusion", "north"))
    try:
        plan = make_plan(settings, None, agent.open("j", ["a.ms"], settings, None))
        with pytest.raises(MessageError, match="over the limit of 64 MiB"):
            agent.prepare("j", plan, Basis("bernstein", 17, (1e8, 2e8)), "me", False)
        agent.prepare("j", plan, Basis("bernstein", 12, (1e8, 2e8)), "me", False)
        rng = np.random.default_rng(0)
        gains = rng.random((bands, 128, 512, 2, 4), np.float32).view(np.complex64)  # 80 MiB
        z = rng.random((128, 12, 512, 2, 4)).view(complex)  # 48 MiB
        agent.start("j", 0, [gains])
        assert np.array_equal(agent.step("j", 0, protocol.Step(0, z, each, 0)).moment, z)
        consensus = protocol.ConsensusResult(z, z, each > 0, each)
        assert np.array_equal(agent.conclude("j", 0, consensus).jones[0], gains)
    finally:
        agent.hang_up()
        server.stop()


def test_arrays_and_plans_that_do_not_fit_never_reach_the_kernels(services, site, data):
    settings = data.settings()
    sky, agent = sky_of(settings), site.agents[0]
    remote = RemoteAgent("it", agent.address, services.credentials("fusion", "north"))
    datasets = remote.open("j", [f"{data.name}/sb0.ms"], settings, sky)
    try:
        plan, basis = make_plan(settings, sky, datasets), basis_of(settings, datasets)
        for change in (
            {"stations": plan.stations[1:]},
            {"directions": plan.directions[:1], "polarised": (False,)},
            {"polarised": ()},
            {"gains": "other"},
        ):
            with pytest.raises(MessageError):
                remote.prepare("j", dataclasses.replace(plan, **change), basis, "me", False)
        remote.prepare("j", plan, basis, "me", False)
        gains = np.full((2, 2, 12, 2, 2), np.nan, np.complex64)
        for wrong in ([], [gains, gains], [gains[:1]], [gains[:, :, :5]]):
            for call in (remote.start, remote.write):
                with pytest.raises(MessageError):
                    call("j", 0, wrong)
        (fit,) = remote.start("j", 0, [gains]).fits
        with pytest.raises(MessageError, match="z has shape"):
            remote.step("j", 0, protocol.Step(0, fit.z[:, :, :5], np.ones(2), 0))
        step = protocol.Step(0, fit.z, np.ones(2), 0)
        assert np.array_equal(*(remote.step("j", 0, step).moment for _ in range(2)))
    finally:
        remote.close("j", ())


@pytest.mark.parametrize("seed", range(20))
def test_every_set_gets_one_owner_that_sees_it_and_shared_ones_are_even(seed):
    rng = random.Random(seed)
    shared = [f"shared{number}" for number in range(rng.randint(1, 30))]
    agents = [
        discovery.Listing(f"at{n}", f"a{n}", sets=dict.fromkeys([*shared, f"own{n}"], ""))
        for n in range(rng.randint(1, 6))
    ]
    shares = ownership.share(agents)
    assert sorted(name for _, own in shares for name in own) == sorted(
        {name for agent in agents for name in agent.sets}
    )
    assert all(set(own) <= set(agent.sets) for agent, own in shares)
    assert np.ptp([len(own) for _, own in shares]) <= 1


@pytest.mark.slow
def test_an_agent_that_returns_under_another_address_is_found(
    services, site, root, data, reference, monkeypatch, tmp_path
):
    def start(name, **options):
        return services.start(
            "agent", "--data-root", root, "--name", name, centre="north", **options
        )

    old, new = start("old", wait=False), start("new", wait=False)
    records = [site.agents[0].address, old.wait()]
    new.wait()
    monkeypatch.setattr(discovery, "resolve", lambda name: list(records))
    directory = discovery.Directory(["agents:1"], services.credentials("fusion", "north"), 20)
    agents = discovery.JobAgents(
        directory, ownership.choose(directory.look([f"{data.name}/*"]), 2, {})
    )
    replaced = threading.Event()

    def replace(progress):
        if progress.done == 3:
            old.kill()
            records[1] = new.address
            replaced.set()

    settings, centres = data.settings(), [Centre("north", agents.assignments)]
    paths = (data.solutions, tmp_path / "checkpoints")
    Job(
        "moved",
        centres,
        settings,
        sky_of(settings),
        *paths,
        on_progress=replace,
        patience_seconds=20,
    ).run()
    assert replaced.is_set()
    assert new.logged("Opened")
    assert_same_output(data, reference)
    new.stop()
