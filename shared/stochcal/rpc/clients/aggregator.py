"""What all links to an aggregator share, whichever release's calls they make."""

from dataclasses import dataclass

import prometheus_client as prometheus

from stochcal.errors import StochcalError
from stochcal.rpc.clients.connection import Connection
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.v1.aggregator_pb2_grpc import AggregatorServiceStub

SLOWEST_BYTES_PER_SECOND = 250_000  # of a link that is still worth waiting for

ROUNDS = prometheus.Counter(
    "stochcal_federation_rounds",
    "Rounds of this centre: averaged, alone (no other centre came) or missed (no aggregator).",
    ("outcome",),
)


@dataclass(frozen=True)
class ConnectionSettings:
    """Where a job is federated, and how long it waits for the aggregator."""

    address: str
    federation: str
    credentials: Credentials
    silence_seconds: float = 20.0  # for one answer, beyond its transfer
    patience_seconds: float = 120.0  # for an aggregator that is away
    required: bool = False  # fail rather than go on alone

    def check_optional(self, without: str) -> None:
        """Raise unless the job may go on `without` something."""
        if self.required:
            raise StochcalError(
                f"The job has --require-federation, and would have had to go on {without}. "
                "Resume it when the other sites and the aggregator are there."
            )


def connect(address: str, credentials: Credentials) -> Connection[AggregatorServiceStub]:
    """A link to an aggregator."""
    return Connection(address, AggregatorServiceStub, credentials, Identity("aggregator"))
