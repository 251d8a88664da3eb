"""A CA's copies of the certificates that it has issued, by which a lost one is found again."""

import re
from pathlib import Path

from cryptography import x509

from stochcal.errors import SettingsError
from stochcal.rpc.security.credentials import CERTIFICATE
from stochcal.rpc.security.files import read_file

ISSUED = "issued"
"""The subfolder of a CA's folder that holds SERIAL.crt, in PEM, for each certificate."""

_SERIAL = re.compile(r"[0-9a-f]{30,40}")  # Serial numbers are 159 random bits.


def issued_by(authority: Path) -> list[x509.Certificate]:
    """The certificates of which a CA's folder has copies, oldest first."""
    found = map(_load, (authority / ISSUED).glob("*.crt"))
    return sorted(found, key=lambda issued: (issued.not_valid_before_utc, issued.serial_number))


def find(authority: Path, text: str) -> x509.Certificate | int:
    """The certificate that a file, a folder or a serial number means; else only that number."""
    if (path := Path(text)).exists():
        return _load(path / CERTIFICATE if path.is_dir() else path)
    digits = text.lower().replace(":", "")
    if not _SERIAL.fullmatch(digits):
        raise SettingsError(
            f"{text[:200]!r} is not a certificate's file, its folder or its whole serial number. "
            "`stochcal certs list` shows the serial numbers."
        )
    serial = int(digits, 16)
    copy = authority / ISSUED / f"{serial:x}.crt"
    return _load(copy) if copy.exists() else serial


def _load(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificates(read_file(path))[0]
    except (ValueError, x509.InvalidVersion):
        raise SettingsError(f"{path} is not a certificate in PEM.") from None
