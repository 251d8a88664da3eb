"""`srun stochcal calibrate --transport slurm`: what each task of the job step does.

Every task runs an agent. Task 0 also does what `--transport grpc` does, and speaks for the step:
the others exit with status 0 once it has ended, so that srun's status is that of task 0.
"""

import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from stochcal.config import Settings
from stochcal.errors import CancelledError, StochcalError
from stochcal.planning.arguments import sky_of
from stochcal.protocol.summary import Summary
from stochcal.solutions.default_name import solutions_path
from stochcal.solutions.target import check_target
from stochcal_cli.launch.allocation import Task, step_variables
from stochcal_cli.launch.meeting import Meeting
from stochcal_cli.launch.processes import START_SECONDS, Processes, report_of
from stochcal_cli.launch.site import Site
from stochcal_cli.progress import show_progress


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds a run as Ctrl-C does."""


def calibrate_in_step(
    paths: Sequence[Path],
    settings: Settings,
    find_site: Callable[[], Site | None],
) -> Summary | None:
    """Play this task's part. Only task 0 reads the inputs, and gets the summary."""
    task = Task.of(step_variables())
    with _until_terminated(task):
        check_target(solutions := solutions_path(paths, settings), overwrite=True)
        meeting = Meeting(solutions, task)
        if task.rank:
            _serve(meeting, settings)
            return None
        with meeting.leading(), show_progress() as on_progress:
            from stochcal_cli.launch.centres import Hosts
            from stochcal_cli.launch.loopback import calibrate_over_grpc

            hosts = Hosts(task.resources(settings), meeting)
            site, sky = find_site(), sky_of(settings)
            return calibrate_over_grpc(paths, settings, sky, on_progress, hosts, site)
    return None


@contextmanager
def _until_terminated(task: Task) -> Iterator[None]:
    """Slurm sends SIGTERM at a time limit, a requeue or a cancellation."""

    def unwind(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise _Terminated

    before = signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    except _Terminated:
        if task.rank == 0:
            raise CancelledError(
                "Stopped by SIGTERM. Requeue the job or repeat the command to resume, on any "
                "number of nodes."
            ) from None
    finally:
        signal.signal(signal.SIGTERM, before)


def _serve(meeting: Meeting, settings: Settings) -> None:
    """Run the agents that task 0 orders, until it ends the run."""
    task, polls = meeting.task, meeting.polls()
    if not any("orders" in names for names in polls):
        return
    failure = "was stopped by SIGTERM. Repeat the command to resume."
    try:
        orders, resources = meeting.read("orders"), task.resources(settings)
        with Processes(Path(orders["logs"])) as processes:
            listen = os.environ.get("STOCHCAL_LISTEN") or task.listen()
            own = orders["agents"][task.rank]
            agents = processes.start_agents(own, resources, settings.locking, listen)
            addresses = [agent.wait(START_SECONDS) for agent in agents]
            meeting.post(f"{task.rank}.ready", report_of(addresses, resources))
            for _ in polls:
                processes.check()
    except (StochcalError, OSError, _Terminated) as error:
        if meeting.leader_lost:
            raise
        failure = failure if isinstance(error, _Terminated) else f"failed. {error}"
        if meeting.names():  # Otherwise the run is over, which is what this task ran into.
            with suppress(StochcalError):
                meeting.post(f"{task.rank}.failed", f"Task {task.rank} on {task.node} {failure}")
