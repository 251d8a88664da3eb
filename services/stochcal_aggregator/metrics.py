"""Each federation's state as Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stochcal.roles.aggregator.first_release.aggregator import Aggregator
from stochcal.roles.aggregator.runs import Runs


class FederationMetrics(Collector):
    """Reads the aggregator at each scrape, so a removed member leaves no series behind."""

    def __init__(self, aggregator: Aggregator, runs: Runs) -> None:
        self._aggregator, self._runs = aggregator, runs

    def collect(self) -> Iterator[Metric]:
        prefix, each, member = "stochcal_aggregator", ["federation"], ["federation", "centre"]
        rounds = CounterMetricFamily(f"{prefix}_rounds", "Rounds closed.", labels=each)
        running = GaugeMetricFamily(f"{prefix}_centres", "Centres joined, not left.", labels=each)
        held = GaugeMetricFamily(f"{prefix}_held_bytes", "Size of past rounds held.", labels=each)
        missed = CounterMetricFamily(
            f"{prefix}_missed_rounds", "Times that a member was given up.", labels=member
        )
        absent = GaugeMetricFamily(
            f"{prefix}_absent", "1 while a member is not waited for.", labels=member
        )
        for name, status in self._aggregator.status().items():
            runs = self._runs.state(name).runs
            rounds.add_metric([name], status.rounds + self._runs.closed[name])
            running.add_metric([name], status.running + sum(len(run.centres) for run in runs))
            held.add_metric([name], status.held_bytes)
            for centre, count in status.missed.items():
                missed.add_metric([name, centre], count + self._runs.given_up[name, centre])
                away = centre in status.absent or any(centre in run.absent for run in runs)
                absent.add_metric([name, centre], away)
        yield from (rounds, running, held, missed, absent)
