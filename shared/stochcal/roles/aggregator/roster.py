"""The federations, their members and their outside models, as the operator has listed them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from stochcal.errors import FederationError
from stochcal.roles.aggregator.external_model import OutsideModel


class NotMemberError(FederationError):
    """The centre is not on the federation's list, or there is no such federation."""

    def __init__(self, federation: str, centre: str) -> None:
        # One message for both, so that an outsider cannot learn which federations exist.
        super().__init__(
            f"Centre {centre!r} is not a member of federation {federation[:80]!r}. "
            "Check the name, or ask the aggregator's operator to list the centre."
        )


@dataclass(frozen=True)
class Roster:
    """Each federation's members, and for some the model that is used instead of the average."""

    members: Mapping[str, Collection[str]]
    outside: Mapping[str, OutsideModel] = field(default_factory=dict)

    def federations_of(self, centre: str | None) -> list[str]:
        """The federations that list a centre, or with None all."""
        return sorted(name for name in self.members if not centre or centre in self.members[name])
