"""Run a fusion service."""

from contextlib import ExitStack

from stochcal.rpc.clients.attendance import Attendance
from stochcal.rpc.clients.channel import check_plaintext
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.server.runner import prepare, serve
from stochcal.rpc.v1.fusion_pb2 import SubmitRequest
from stochcal_fusion.attempt import Attempt
from stochcal_fusion.discovery import Directory
from stochcal_fusion.scheduler import Scheduler
from stochcal_fusion.servicer import service
from stochcal_fusion.settings import FusionSettings
from stochcal_fusion.store import JobStore


def run(settings: FusionSettings) -> None:
    """Serve until SIGTERM."""
    credentials = prepare(settings, "fusion", settings.centre)
    external = credentials
    if settings.aggregator_certs:
        external = Credentials(settings.aggregator_certs, "fusion")
    if external.plaintext and settings.aggregator:
        check_plaintext(settings.aggregator, Identity("aggregator"))
    directory = Directory(settings.agent, credentials, settings.silence_seconds)
    store = JobStore(settings.state_dir)
    with store.lock(), ExitStack() as stack:
        attendance = None

        def attempt(request: SubmitRequest) -> Attempt:
            history = scheduler.history
            return Attempt(request, settings, directory, store, history, external, answers)

        def answers() -> bool:
            return attendance is not None and attendance.answered

        scheduler = Scheduler(store, attempt)
        if settings.aggregator:
            link = (settings.aggregator, external, settings.silence_seconds)
            attendance = Attendance(*link, scheduler.history.keys)
            attendance.start()
            stack.callback(attendance.stop)
        serve(
            settings,
            credentials,
            service(settings, directory, store, scheduler),
            on_tick=scheduler.start,  # A service that cannot listen must not touch a job.
            on_stop=lambda: scheduler.stop(settings.stop_seconds),
        )
