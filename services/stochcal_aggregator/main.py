"""Run the aggregator."""

import logging

from prometheus_client import REGISTRY

from stochcal.roles.aggregator.first_release.aggregator import Aggregator
from stochcal.roles.aggregator.runs import Runs
from stochcal.rpc.server.runner import prepare, serve
from stochcal_aggregator.metrics import FederationMetrics
from stochcal_aggregator.roster import RosterSource
from stochcal_aggregator.servicer import service
from stochcal_aggregator.settings import AggregatorSettings

_log = logging.getLogger(__name__)


def run(settings: AggregatorSettings) -> None:
    """Serve until SIGTERM."""
    credentials = prepare(settings, "aggregator")
    source = RosterSource(settings.federations, settings.member)
    roster = source.read()
    aggregator = Aggregator(
        roster,
        settings.round_seconds,
        history_bytes=settings.history_mib * 2**20,
        idle_seconds=settings.idle_seconds,
    )
    runs = Runs(roster, settings.patience)
    del roster  # It would keep an outside model open after its replacement.
    REGISTRY.register(FederationMetrics(aggregator, runs))

    def tick() -> None:
        runs.review()
        if roster := source.changed():
            runs.configure(roster)
            aggregator.configure(roster)
            members = {name: sorted(centres) for name, centres in roster.members.items()}
            _log.info("Members read again", extra={"federations": members})

    def stop() -> None:
        runs.close()
        aggregator.close()

    serve(settings, credentials, service(aggregator, runs), on_tick=tick, on_stop=stop)
