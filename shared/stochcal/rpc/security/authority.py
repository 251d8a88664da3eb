"""A certificate authority, which issues and revokes certificates, and signing requests."""

import hashlib
import logging
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import cast

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from stochcal.errors import SettingsError, StorageError
from stochcal.rpc.security import revocation
from stochcal.rpc.security.credentials import AUTHORITY, CERTIFICATE, KEY
from stochcal.rpc.security.files import AUTHORITY_KEY, PrivateKey, read_file, read_key, write_files
from stochcal.rpc.security.identity import ROLES, Identity
from stochcal.rpc.security.register import ISSUED, issued_by
from stochcal.util import file_lock
from stochcal.util.atomic import storage_errors

REQUEST = "tls.csr"

_log = logging.getLogger(__name__)

_PEM = serialization.Encoding.PEM
_CLOCK_SKEW = timedelta(hours=1)
_PublicKey = ec.EllipticCurvePublicKey | rsa.RSAPublicKey


class Authority:
    """The certificate authority in a folder that holds ca.crt and ca.key.

    While one CA replaces another, ca.crt may hold both. The one that fits the key signs, and
    every folder issued trusts them all.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._key = read_key(folder / AUTHORITY_KEY)
        self._bundle = read_file(folder / AUTHORITY)
        try:
            certificates = x509.load_pem_x509_certificates(self._bundle)
            self._certificate = next(
                certificate
                for certificate in certificates
                if certificate.public_key() == self._key.public_key()
            )
        except (ValueError, StopIteration):
            raise SettingsError(
                f"{folder / AUTHORITY} holds no certificate for {folder / AUTHORITY_KEY}."
            ) from None

    @classmethod
    def create(cls, folder: Path, days: float = 3650) -> "Authority":
        """Make a new authority. One that exists is never replaced."""
        key = _new_key()
        name = _name(f"stochcal CA {secrets.token_hex(4)}")
        certificate = (
            _builder(name, name, key.public_key(), _after(days), is_authority=True)
        ).sign(key, hashes.SHA256())
        files = {AUTHORITY_KEY: _key_text(key), AUTHORITY: certificate.public_bytes(_PEM)}
        write_files(folder, files, overwrite=False, remedy="Choose another folder for a new CA.")
        return cls(folder)

    def issue(
        self, identity: Identity, folder: Path, days: float = 365, *, overwrite: bool = False
    ) -> Path:
        """Write a new key, its certificate and the CA's into `folder`, and return that."""
        key = _new_key()
        files = self._certify(identity, key.public_key(), days, folder)
        self._hand_out(folder, {KEY: _key_text(key), **files}, overwrite)
        return folder

    def sign(
        self,
        request: Path,
        identity: Identity,
        folder: Path,
        days: float = 365,
        *,
        overwrite: bool = False,
    ) -> Path:
        """Certify a signing request's key as `identity`. Nothing else in the request is used."""
        try:
            parsed = x509.load_pem_x509_csr(read_file(request))
            key, genuine = parsed.public_key(), parsed.is_signature_valid
        except (ValueError, UnsupportedAlgorithm):
            raise SettingsError(
                f"{request} is not a signing request. `stochcal certs request` makes one."
            ) from None
        if not genuine:
            raise SettingsError(f"{request} is not signed by its own key. Ask for it again.")
        if not (
            (isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048)
            or (isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name == "secp256r1")
        ):
            raise SettingsError(f"{request} needs a P-256 key, or RSA of 2048 bits or more.")
        self._hand_out(folder, self._certify(identity, key, days, folder), overwrite)
        return folder

    def revoke(self, which: x509.Certificate | int) -> Path:
        """Add a certificate, or a serial number, to the CA's list, and return the list's file."""
        serial, first = which, 0
        if isinstance(which, x509.Certificate):
            try:
                which.verify_directly_issued_by(self._certificate)
            except (ValueError, TypeError, InvalidSignature):
                raise SettingsError(
                    f"That certificate was not issued by the CA in {self.folder}."
                ) from None
            serial = which.serial_number
            if Identity.of(which).role == "aggregator":
                first = revocation.number_of(which) + 1
        with storage_errors(self.folder), file_lock.holding(self.folder / ".revoking"):
            lists = revocation.read_lists(self.folder)
            text = revocation.extend(lists, cast(int, serial), first, self._certificate, self._key)
            write_files(self.folder, {revocation.REVOKED: text}, overwrite=True)
        return self.folder / revocation.REVOKED

    def _hand_out(self, folder: Path, files: dict[str, bytes], overwrite: bool) -> None:
        """Write a folder's files and the revocation list, and keep a copy of its certificate."""
        write_files(folder, files, overwrite)
        if (revoked := self.folder / revocation.REVOKED).exists():
            write_files(folder, {revoked.name: read_file(revoked)}, overwrite=True)
        serial = x509.load_pem_x509_certificate(files[CERTIFICATE]).serial_number
        try:
            write_files(self.folder / ISSUED, {f"{serial:x}.crt": files[CERTIFICATE]}, True)
        except StorageError as error:
            _log.warning("%s Keep a copy of %s, to be able to revoke it.", error, CERTIFICATE)

    def _certify(
        self, identity: Identity, key: _PublicKey, days: float, folder: Path
    ) -> dict[str, bytes]:
        if (folder / AUTHORITY_KEY).exists():
            raise SettingsError(
                f"{folder} holds a CA's key, which no service may see. Choose another folder."
            )
        last = self._certificate.not_valid_after_utc
        if last < datetime.now(UTC):
            raise SettingsError(f"The CA in {self.folder} expired on {last:%F}. Make a new one.")
        names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(identity.uri)]
        purposes = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if identity.role != "client":
            names.append(x509.DNSName(identity.server_name))
            purposes.append(ExtendedKeyUsageOID.SERVER_AUTH)
        if identity.role == "aggregator":
            last_number = max(map(revocation.number_of, issued_by(self.folder)), default=0)
            first = revocation.read_revocations(self.folder).first_aggregator
            names += map(x509.DNSName, revocation.numbered_names(max(last_number + 1, first)))
        subject = _name(f"stochcal {identity}"[:64])
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        certificate = (
            _builder(subject, self._certificate.subject, key, min(_after(days), last))
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(signer, critical=False)
            .sign(self._key, hashes.SHA256())
        )
        return {CERTIFICATE: certificate.public_bytes(_PEM), AUTHORITY: self._bundle}


def make_request(folder: Path, *, overwrite: bool = False) -> Path:
    """Write a signing request for the folder's key, which is made if there is none."""
    exists = (folder / KEY).exists()
    key = read_key(folder / KEY) if exists else _new_key()
    builder = x509.CertificateSigningRequestBuilder().subject_name(_name("stochcal"))
    files = {} if exists else {KEY: _key_text(key)}
    files[REQUEST] = builder.sign(key, hashes.SHA256()).public_bytes(_PEM)
    write_files(folder, files, overwrite)
    return folder / REQUEST


def fingerprint(request: Path) -> str:
    """A digest of a good signing request's key, for the site and the signer to compare."""
    key = x509.load_pem_x509_csr(read_file(request)).public_key()
    text = key.public_bytes(_PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(text).digest()[:16].hex(" ", 2)


def issue_all(folder: Path, centres: Sequence[str], days: float = 365) -> dict[Identity, Path]:
    """A CA and a folder for every role of every centre. Only what is missing is made."""
    identities = [Identity("aggregator")]
    identities += [Identity(role, centre) for centre in centres for role in ROLES[1:]]
    folders = {
        identity: folder / f"{identity.centre}-{identity.role}".lstrip("-")
        for identity in identities
    }
    missing = [role for role, path in folders.items() if not (path / CERTIFICATE).exists()]
    if missing:
        # A new CA would not be the one that the existing certificates trust.
        known = len(missing) < len(folders) or (folder / "ca" / AUTHORITY_KEY).exists()
        authority = Authority(folder / "ca") if known else Authority.create(folder / "ca")
        for identity in missing:
            authority.issue(identity, folders[identity], days)
    return folders


def _after(days: float) -> datetime:
    if not abs(days) <= 36500:
        raise SettingsError(f"A certificate cannot last {days:g} days; the most is 36500.")
    return datetime.now(UTC) + timedelta(days=days)


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: _PublicKey,
    expires: datetime,
    is_authority: bool = False,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(datetime.now(UTC), expires) - _CLOCK_SKEW)
        .not_valid_after(expires)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _key_text(key: PrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
