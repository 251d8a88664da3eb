"""Revocation lists: the certificates that a CA has withdrawn.

A list is a standard X.509 CRL. A service checks each caller's serial number against it. A gRPC
client cannot see a service's certificate, but only demand a DNS name of it. So the aggregator's
certificates are numbered, the Nth has the names 1.aggregator.stochcal.invalid up to N, and the list
says which of those names centres must demand: the first that no revoked certificate has.
"""

import logging
import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization

from stochcal.errors import SettingsError
from stochcal.rpc.security.files import PrivateKey
from stochcal.rpc.security.identity import Identity, alternative_names

_log = logging.getLogger(__name__)

REVOKED = "ca.crl"
"""The list's file, in a CA's folder and in a certificate folder."""

# A random UUID, under the arc that Microsoft keeps open for those.
FIRST_AGGREGATOR = x509.ObjectIdentifier(
    "1.2.840.113556.1.8000.2554.20248.59229.22201.18405.39307.11134556.14458919"
)
"""The extension of a list that holds the first acceptable number, as a DER string of digits."""

_DER_TEXT = 0x0C
_AGGREGATOR = Identity("aggregator")
_PEM_LIST = re.compile(rb"-----BEGIN X509 CRL-----.*?-----END X509 CRL-----", re.DOTALL)


@dataclass(frozen=True)
class Revocations:
    """The checked content of a file of lists, which has one for each CA at most."""

    serials: frozenset[int] = frozenset()
    first_aggregator: int = 0
    editions: Mapping[x509.Name, int] = field(default_factory=dict)  # each CA's CRL number

    def name_of(self, server: Identity) -> str:
        """The DNS name that a caller demands of a service."""
        if server == _AGGREGATOR and self.first_aggregator:
            return numbered_names(self.first_aggregator)[-1]
        return server.server_name


def numbered_names(number: int) -> list[str]:
    """The further DNS names of the aggregator's certificate with this number."""
    return [f"{n}.{_AGGREGATOR.server_name}" for n in range(1, number + 1)]


def number_of(certificate: x509.Certificate) -> int:
    """The number of a certificate of the aggregator; 0 if it has none."""
    names = alternative_names(certificate).get_values_for_type(x509.DNSName)
    labels = [name.removesuffix(f".{_AGGREGATOR.server_name}") for name in names]
    return max((int(label) for label in labels if label.isdecimal()), default=0)


def first_aggregator_of(crl: x509.CertificateRevocationList) -> int:
    """The lowest number that the aggregator's certificate may have."""
    found: list[Any] = [entry.value for entry in crl.extensions if entry.oid == FIRST_AGGREGATOR]
    return int(found[0].value[2:]) if found else 0


def edition_of(crl: x509.CertificateRevocationList) -> int:
    """A number that grows with each list of a CA."""
    found = [entry.value for entry in crl.extensions if isinstance(entry.value, x509.CRLNumber)]
    return found[0].crl_number if found else 0


def read_lists(folder: Path) -> list[x509.CertificateRevocationList]:
    """The lists in a folder, each checked against the CAs in the ca.crt beside it."""
    path = folder / REVOKED
    if not path.exists():
        return []
    try:
        lists = [x509.load_pem_x509_crl(text) for text in _PEM_LIST.findall(path.read_bytes())]
        authorities = x509.load_pem_x509_certificates((folder / "ca.crt").read_bytes())
        genuine = all(_is_signed(crl, authorities) for crl in lists)
    except OSError as error:
        raise SettingsError(f"Cannot read {error.filename}: {error.strerror}.") from None
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
        lists = []
    if not lists:
        raise SettingsError(f"{path} is damaged or not PEM. Copy it from the CA's folder again.")
    if not genuine:
        raise SettingsError(
            f"{path} is not signed by a CA in {folder / 'ca.crt'}. Copy the right CA's list, or "
            "delete this one if its CA has been replaced."
        )
    return lists


def _is_signed(
    crl: x509.CertificateRevocationList, authorities: Sequence[x509.Certificate]
) -> bool:
    keys: list[Any] = [ca.public_key() for ca in authorities if ca.subject == crl.issuer]
    return any(map(crl.is_signature_valid, keys))


def read_revocations(folder: Path) -> Revocations:
    """What the folder's lists revoke, or `SettingsError`. A folder need not have a list."""
    lists = read_lists(folder)
    return Revocations(
        frozenset(entry.serial_number for crl in lists for entry in crl),
        max(map(first_aggregator_of, lists), default=0),
        {crl.issuer: edition_of(crl) for crl in lists},
    )


def extend(
    lists: Sequence[x509.CertificateRevocationList],
    serial: int,
    first_aggregator: int,
    authority: x509.Certificate,
    key: PrivateKey,
) -> bytes:
    """The lists in PEM, with one more serial number in that of `authority`, whose key this is."""
    own = [crl for crl in lists if crl.issuer == authority.subject]
    now = datetime.now(UTC)
    dates = {serial: now} | {e.serial_number: e.revocation_date_utc for crl in own for e in crl}
    digits = str(max([first_aggregator, *map(first_aggregator_of, own)])).encode()
    builder = (
        x509.CertificateRevocationListBuilder()
        .issuer_name(authority.subject)
        .last_update(now)
        .next_update(max(now, authority.not_valid_after_utc))
        .add_extension(x509.CRLNumber(max(map(edition_of, own), default=0) + 1), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False)
        .add_extension(
            x509.UnrecognizedExtension(FIRST_AGGREGATOR, bytes([_DER_TEXT, len(digits)]) + digits),
            False,
        )
    )
    for number, date in dates.items():
        entry = x509.RevokedCertificateBuilder().serial_number(number).revocation_date(date)
        builder = builder.add_revoked_certificate(entry.build())
    others = [crl for crl in lists if crl.issuer != authority.subject]
    signed = builder.sign(key, hashes.SHA256())
    return b"".join(crl.public_bytes(serialization.Encoding.PEM) for crl in (signed, *others))


class RevocationFile:
    """A folder's list, followed as it is replaced. A damaged or older one changes nothing."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._paths = [folder / REVOKED, folder / "ca.crt"]
        self._stamp = file_stamp(self._paths)
        self._current = read_revocations(folder)

    def current(self) -> Revocations:
        """The latest good content."""
        with self._lock:
            if (stamp := file_stamp(self._paths)) != self._stamp:
                self._stamp = stamp
                try:
                    self._take_up(read_revocations(self._folder))
                except SettingsError as error:
                    _log.warning("Keeping the earlier revocation list. %s", error)
            return self._current

    def _take_up(self, fresh: Revocations) -> None:
        known, path = self._current.editions, self._paths[0]
        if known and not fresh.editions:
            raise SettingsError(f"{path} has gone. Restart the service if that is meant.")
        if any(edition < known.get(issuer, 0) for issuer, edition in fresh.editions.items()):
            raise SettingsError(f"{path} is older. Copy it from the CA's folder again.")
        if fresh != self._current:
            self._current = fresh
            _log.info("Using a new revocation list, of %d certificate(s)", len(fresh.serials))


def file_stamp(paths: Sequence[Path]) -> list[tuple[int, int, int]]:
    """What changes when any of the files does. Empty while one is missing."""
    try:
        stats = [path.stat() for path in paths]
    except (OSError, ValueError):  # The latter is for a path that holds a NUL.
        return []
    return [(stat.st_ino, stat.st_ctime_ns, stat.st_size) for stat in stats]
