"""One `calibrate` command through the real services, with mutual TLS.

Each centre is a fusion service with its agents. Their state and logs lie beside the run's
checkpoints, so the same command resumes it, and a finished run leaves nothing behind.
"""

import io
import logging
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from stochcal.client import Client
from stochcal.config import Settings
from stochcal.config.resources import memory_budget, thread_count
from stochcal.errors import InputError, SettingsError
from stochcal.planning.arguments import check_paths, selected_columns
from stochcal.planning.parts import spelled_out
from stochcal.planning.plan import check_settings, make_plan
from stochcal.planning.shared_axes import SharedAxes
from stochcal.planning.warnings import joint_warnings
from stochcal.protocol.agent import Dataset, Plan
from stochcal.protocol.summary import Progress, Summary
from stochcal.protocol.warnings import once_each
from stochcal.roles.fusion.checkpoints import JobCheckpoints, identity_of
from stochcal.roles.fusion.choice import Choice
from stochcal.roles.fusion.merge import add_up, merge
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.sky.model import Sky
from stochcal.sky.pack import to_bytes
from stochcal.solutions.checkpoint import Checkpoints
from stochcal.solutions.default_name import solutions_path
from stochcal.solutions.target import check_target
from stochcal.visibilities import describe
from stochcal.visibilities.source import open_ms
from stochcal.workflows.calibrate import embedded_job, split_by_frequency
from stochcal_cli.launch.centres import JOB, Centres, Hosts
from stochcal_cli.launch.site import Site
from stochcal_cli.launch.stores import finished, have_checkpoints
from stochcal_fusion.store import JobStore

log = logging.getLogger(__name__)

_KEPT = (
    "Some site solved intervals alone, so {} is kept. To federate them, repeat this command while "
    "the other sites repeat theirs, or run `stochcal job federate`. Otherwise delete that folder."
)


def calibrate_over_grpc(
    paths: Sequence[Path],
    settings: Settings,
    sky: Sky | None,
    on_progress: Callable[[Progress], None] = lambda _: None,
    hosts: Hosts | None = None,
    site: Site | None = None,
) -> Summary:
    """Do what an embedded run does, with every role in a process of its own.

    The agents run on `hosts`, by default this machine. With a `site`, the run is one centre of that
    site's federation.
    """
    hosts = hosts or Hosts(settings)
    started, settings = time.monotonic(), selected_columns(settings)
    names, solutions = check_paths(paths, settings.centres), solutions_path(paths, settings)
    check_settings(settings)
    if odd := [name for name in names if name.encode(errors="replace").decode() != name]:
        raise SettingsError(f"{odd[0]!a} is not UTF-8, as a name in a job must be. Rename it.")
    datasets = [_describe(name, settings) for name in names]
    plan = make_plan(settings, sky, datasets)
    check_target(solutions, overwrite=True)
    checkpoints = Checkpoints(solutions.with_name(f"{solutions.name}.checkpoints"))
    folder = checkpoints.folder.absolute() / "services"
    with checkpoints.lock():
        if hosts.meeting:
            hosts.meeting.remove_earlier()
        identity = identity_of(settings, sky, datasets) | {"--transport": "grpc"}  # or slurm
        if site:
            identity |= {"--federation": site.federation, "the centre in --certs": site.centre}
        job_checkpoints = JobCheckpoints(checkpoints, identity, settings.overwrite)
        if job_checkpoints.resuming:
            check_target(solutions, overwrite=settings.overwrite or job_checkpoints.finished)
        else:
            # No centre may write before all are known to be able to.
            memory = f"{memory_budget(hosts.resources) * hosts.count}B"
            whole = {"memory": memory, "threads": thread_count(hosts.resources) * hosts.count}
            spread = settings.model_copy(update=whole) if hosts.meeting else settings
            with embedded_job(paths, spread, sky, dry_run=True) as job:
                # One centre chooses for itself. Several are told, so that all is as when embedded.
                lines = job.dry_run(choose=settings.centres > 1)
                log.info(
                    "%s", "\n".join(line for line in lines if not line.startswith("Warning: "))
                )
            shutil.rmtree(folder, ignore_errors=True)
            job_checkpoints.begin()
            if job.choice:
                job_checkpoints.save_choice(vars(job.choice))
        choice = Choice(**recorded) if (recorded := job_checkpoints.choice()) else None
        if choice:
            settings = choice.applied_to(settings)
            plan = make_plan(settings, sky, datasets)
        lowest = {
            dataset.path: min(float(s.freq_hz.min()) for s in dataset.spectra)
            for dataset in datasets
        }
        groups = split_by_frequency(lowest, settings.centres)
        centres = {f"centre{index:04}": group for index, group in enumerate(groups)}
        stores = {centre: JobStore(folder / centre) for centre in centres}
        if hosts.count > len(names):
            log.warning(
                "There are %d tasks for %d MS(s), and an MS is never split, so some are idle. "
                "Ask Slurm for fewer tasks, with more CPUs each.",
                hosts.count,
                len(names),
            )
        shared = settings if site else spelled_out(settings, plan, datasets)
        again = bool(site) and job_checkpoints.finished and have_checkpoints(stores)
        done = finished(stores)
        if left := {name: group for name, group in centres.items() if again or name not in done}:
            with _forgetting_a_refused_run(checkpoints, folder, stores), ExitStack() as stack:
                services = Centres(folder, stack, settings, hosts, site)
                clients = services.start(list(left))
                for centre, client in clients.items():
                    if again:
                        client.federate(JOB)
                    elif stores[centre].records():
                        client.resume(JOB)
                    else:
                        _submit(client, left[centre], shared, sky, plan, site)
                done |= services.follow(clients, on_progress)
        summary = add_up([done[centre] for centre in centres])
        summary = replace(summary, solutions=str(solutions), seconds=time.monotonic() - started)
        joint = once_each([*summary.warnings, *joint_warnings(settings, plan, datasets)])
        summary = replace(summary, warnings=tuple(joint))
        if kept := bool(site) and have_checkpoints(stores):
            own = [text for text in summary.warnings if "stochcal job federate" not in text]
            summary = replace(summary, warnings=(*own, _KEPT.format(checkpoints.folder)))
        job_checkpoints.finish()
        files = [store.solutions(JOB) for store in stores.values()]
        summary = replace(summary, choice=choice.command()) if choice else summary
        notes = {"choice": choice.record()} if choice else {}
        summary = merge(files, solutions, plan, datasets, settings, summary, notes)
        if not kept:
            checkpoints.remove()
            shutil.rmtree(folder, ignore_errors=True)
    return summary


@contextmanager
def _forgetting_a_refused_run(
    checkpoints: Checkpoints, folder: Path, stores: Mapping[str, JobStore]
) -> Iterator[None]:
    """Leave nothing of a run that was refused before it began, so that options can be mended."""
    try:
        yield
    except InputError:
        if not have_checkpoints(stores) and not finished(stores):
            checkpoints.remove()
            shutil.rmtree(folder, ignore_errors=True)
        raise


def _describe(name: str, settings: Settings) -> Dataset:
    with open_ms(name, settings) as ms:
        return describe.describe(ms, name, settings)


def _submit(
    client: Client,
    names: Sequence[str],
    settings: Settings,
    sky: Sky | None,
    plan: Plan,
    site: Site | None,
) -> None:
    request = wire.SubmitRequest(
        id=JOB, measurement_sets=names, federation=site.federation if site else ""
    )
    if settings.centres > 1:
        frame, request.federation = SharedAxes.of(plan), JOB
        request.frame.stations.extend(frame.stations)
        request.frame.interval_edges.extend(frame.intervals.ravel())
        request.frame.polarised.extend(frame.polarised)
    if sky is not None:
        packed = io.BytesIO(to_bytes(sky, with_facets=True))
        request.packed_sky.CopyFrom(client._send("sky", packed))
    # The agents' own limits hold the memory and threads, which a resumed run may change.
    own = settings.model_copy(
        update={"centres": 1, "memory": None, "threads": None, "transport": "grpc"}
    )
    client._submit(request, own, frozenset({"initial_solutions"}))
