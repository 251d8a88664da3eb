"""A process's certificate, followed as it is replaced on disk."""

import logging
import threading
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import grpc
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from stochcal.errors import SettingsError
from stochcal.rpc.security.identity import Identity, alternative_names
from stochcal.rpc.security.revocation import RevocationFile, Revocations, file_stamp

_log = logging.getLogger(__name__)

CERTIFICATE, KEY, AUTHORITY = "tls.crt", "tls.key", "ca.crt"
"""The files of a certificate folder, named as in a Kubernetes TLS Secret."""

IDENTITY_KEY = "stochcal-identity"
"""Metadata in which a caller states who it is. Only a plaintext server reads it."""

_HANDOVER_SECONDS = 0.25  # for connections to take up the old certificate, which needs microseconds


@dataclass(frozen=True)
class Material:
    """The checked content of a certificate folder, as PEM."""

    chain: bytes
    key: bytes = field(repr=False)
    authorities: bytes
    identity: Identity
    expires: datetime
    serial: int


def read_material(folder: Path) -> Material:
    """Read a certificate folder, or raise `SettingsError` saying why it is of no use."""
    try:
        chain, key, authorities = ((folder / n).read_bytes() for n in (CERTIFICATE, KEY, AUTHORITY))
    except OSError as error:
        raise SettingsError(
            f"Cannot read {error.filename}: {error.strerror}. A certificate folder holds "
            f"{CERTIFICATE}, {KEY} and {AUTHORITY}; `stochcal certs` makes one."
        ) from None
    try:
        name = AUTHORITY
        x509.load_pem_x509_certificates(authorities)
        name = CERTIFICATE
        certificate = x509.load_pem_x509_certificates(chain)[0]
        identity = Identity.of(certificate)
        name = KEY
        public_key = load_pem_private_key(key, None).public_key()
    except SettingsError as error:
        raise SettingsError(f"{folder / name}: {error}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise SettingsError(f"{folder / name} is damaged, encrypted, or not PEM.") from None
    if public_key != certificate.public_key():
        raise SettingsError(f"{folder / KEY} is not the key of {folder / CERTIFICATE}.")
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise SettingsError(
            f"{folder / CERTIFICATE} is valid from {start:%F %R} to {end:%F %R} UTC only. "
            "Renew it with `stochcal certs`, or check this machine's clock."
        )
    names = alternative_names(certificate).get_values_for_type(x509.DNSName)
    if identity.role != "client" and identity.server_name not in names:
        raise SettingsError(
            f"{folder / CERTIFICATE} lacks the DNS name {identity.server_name}, by which callers "
            "verify this service. Issue it again with that name."
        )
    return Material(chain, key, authorities, identity, end, certificate.serial_number)


class Credentials:
    """Who this process is, and the proof of it unless it runs in plaintext.

    Args:
        folder: Holds tls.crt, tls.key and ca.crt, and may hold the revocation list ca.crl.
        role: The role that the certificate must have, or None for any.
        centre: The centre that it must have, or None for any. In plaintext, the centre to claim.
        plaintext: Use no TLS, and believe what callers claim. Excludes `folder`.
    """

    def __init__(
        self,
        folder: Path | None,
        role: str | None = None,
        centre: str | None = None,
        *,
        plaintext: bool = False,
    ) -> None:
        if plaintext and folder is not None:
            raise SettingsError("--certs and --plaintext contradict each other. Give one of them.")
        if not plaintext and folder is None:
            raise SettingsError(
                "Links use mutual TLS. Give --certs FOLDER (`stochcal certs` makes one), or "
                "--plaintext on a network where everybody is trusted."
            )
        self._folder = folder
        self._lock = threading.Lock()
        self._paths = [folder / name for name in (CERTIFICATE, KEY, AUTHORITY)] if folder else []
        self._stamp = file_stamp(self._paths)
        self._material = read_material(folder) if folder else None
        self._revoked = RevocationFile(folder) if folder else None
        if self._material is None:
            unnamed = "" if role == "aggregator" else "local"
            self.identity = Identity(role or "client", centre or unnamed)
            return
        self.identity = found = self._material.identity
        if role not in (None, found.role) or centre not in (None, found.centre):
            wanted = (role or found.role) + (f" of centre {centre}" if centre else "")
            raise SettingsError(
                f"The certificate in {folder} is for the {found}, not the {wanted}."
            )
        if self._material.serial in self.revocations().serials:
            raise SettingsError(
                f"The certificate in {folder} has been revoked. Ask the CA's holder for a new one, "
                "with a new key."
            )

    @property
    def plaintext(self) -> bool:
        """Whether links go without TLS."""
        return self._material is None

    def material(self) -> Material | None:
        """The folder's latest good content: the same object until that changes."""
        if self._folder is None:
            return None
        with self._lock:
            if (stamp := file_stamp(self._paths)) != self._stamp:
                try:
                    fresh = read_material(self._folder)
                    if fresh.identity != self.identity:
                        raise SettingsError(f"The new one is for the {fresh.identity}.")
                except SettingsError as error:
                    # Usual while the files are replaced one by one.
                    _log.warning("Keeping the earlier certificate. %s", error)
                else:
                    if fresh != self._material:
                        self._material = fresh
                        _log.info("Using a new certificate, valid until %s", fresh.expires)
                self._stamp = stamp
            return self._material

    def revocations(self) -> Revocations:
        """What the folder's latest good list revokes."""
        return self._revoked.current() if self._revoked else Revocations()

    def for_server(self) -> grpc.ServerCredentials:
        """Credentials that demand a client's certificate, and follow the folder's content."""
        if (served := self.material()) is None:
            raise SettingsError("A plaintext server has no certificate.")

        # gRPC asks at each connection, one at a time. Given a configuration, it frees the last one
        # even if an earlier connection is just taking that up, and the process crashes.
        def replacement() -> grpc.ServerCertificateConfiguration | None:
            nonlocal served
            if (latest := self.material()) is None or latest is served:
                return None
            served = latest
            time.sleep(_HANDOVER_SECONDS)
            return _configuration(latest)

        return grpc.dynamic_ssl_server_credentials(
            _configuration(served),
            replacement,  # type: ignore[arg-type]  # The stubs leave out None.
            require_client_authentication=True,
        )


def _configuration(material: Material) -> grpc.ServerCertificateConfiguration:
    pair = (material.key, material.chain)
    return grpc.ssl_server_certificate_configuration([pair], material.authorities)
