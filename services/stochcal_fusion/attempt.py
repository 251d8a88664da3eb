"""One attempt at a job: find its agents, link to the aggregator, and run the role."""

import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from stochcal.errors import SettingsError, StorageError
from stochcal.planning.arguments import selected_columns
from stochcal.protocol.runs import History
from stochcal.protocol.summary import Progress, Summary
from stochcal.roles.fusion.agents import Centre
from stochcal.roles.fusion.job import Job
from stochcal.roles.fusion.participant import Participant
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.federation import FederationLink
from stochcal.rpc.codec import job_settings
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.sky import pack
from stochcal_fusion.discovery import Directory, JobAgents
from stochcal_fusion.ownership import await_agents
from stochcal_fusion.settings import FusionSettings
from stochcal_fusion.store import JobStore
from stochcal_fusion.submission import frame_of


def check_federation(request: wire.SubmitRequest, service: FusionSettings) -> None:
    """Refuse a job that needs an aggregator, if there is none."""
    if request.federation and service.aggregator is None:
        raise SettingsError(
            f"The job names federation {request.federation[:80]!r}, but this fusion service has no "
            "--aggregator. Start it with one, or leave the federation out."
        )
    settings = job_settings.from_json(request.settings_json)
    if (settings.run or settings.require_federation) and not (
        request.federation and settings.alpha
    ):
        raise SettingsError(
            "--run and --require-federation are for a federated job. Add --federation NAME, with "
            "an --alpha above 0."
        )


class Attempt:
    """`run` is for one thread; `interrupt` and `disconnect` are for any other."""

    def __init__(
        self,
        request: wire.SubmitRequest,
        service: FusionSettings,
        directory: Directory,
        store: JobStore,
        history: History,
        external: Credentials,
        aggregator_answers: Callable[[], bool],
    ) -> None:
        """`external` is the certificate that faces the aggregator."""
        self._external = external
        self._history, self._answers = history, aggregator_answers
        self.job = request.id
        self._request, self._service = request, service
        self._directory, self._store = directory, store
        self._stop = threading.Event()
        self._agents: JobAgents | None = None
        self._link: FederationLink | None = None

    def run(
        self,
        owners: Mapping[str, str],
        on_owners: Callable[[Mapping[str, str]], None],
        on_progress: Callable[[Progress], None],
        on_finished: Callable[[Summary], None],
    ) -> None:
        """Run or resume the job. With `owners` from an earlier attempt, it keeps to those MSs."""
        request, service, store = self._request, self._service, self._store
        check_federation(request, service)
        settings, sky = selected_columns(job_settings.from_json(request.settings_json)), None
        try:
            if digest := request.packed_sky.sha256:
                sky = pack.from_bytes(store.input(self.job, digest).read_bytes())
        except OSError as error:
            raise StorageError(f"The job's sky is lost: {error}. Submit a new job.") from None
        if digest := request.initial_solutions.sha256:
            initial = store.input(self.job, digest)
            settings = settings.model_copy(update={"initial_solutions": initial})
        shares = await_agents(
            self._directory, request, settings, owners, service.patience_seconds, self._stop
        )
        on_owners({name: agent.name for agent, names in shares for name in names})
        with ExitStack() as stack:
            self._agents = agents = JobAgents(self._directory, shares)
            stack.callback(agents.hang_up)
            credentials = self._directory.credentials
            if request.federation and service.aggregator and settings.alpha > 0:
                connection = ConnectionSettings(
                    service.aggregator,
                    request.federation,
                    self._external,
                    service.silence_seconds,
                    service.patience_seconds,
                    settings.require_federation,
                )
                self._link = FederationLink(connection, self.job, self._history, self._answers)
                stack.callback(self._link.leave)
            federation = Participant(self._link) if self._link else None
            Job(
                self.job,
                [Centre(credentials.identity.centre, agents.assignments, federation)],
                settings,
                sky,
                store.solutions(self.job),
                store.checkpoints(self.job),
                on_progress=on_progress,
                on_finished=on_finished,
                stop=self._stop,
                patience_seconds=service.patience_seconds,
                frame=frame_of(request),
                membership=self._link,
            ).run()

    def interrupt(self) -> None:
        """Stop after the agents' present calls, without waiting for other centres."""
        self._stop.set()
        if self._link:
            threading.Thread(target=self._link.leave, daemon=True).start()

    def disconnect(self) -> None:
        """After `interrupt`, do not wait for the agents either."""
        if self._agents:
            self._agents.hang_up()
