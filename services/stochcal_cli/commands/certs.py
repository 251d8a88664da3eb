"""`stochcal certs`."""

from pathlib import Path
from typing import Annotated

import typer

from stochcal.errors import SettingsError

app = typer.Typer(help="Make and revoke the certificates for mutual TLS.")

Role = Annotated[str, typer.Argument(help="aggregator, fusion, agent or client.")]
Out = Annotated[Path, typer.Argument(help="Folder to write to.")]
Ca = Annotated[Path, typer.Option("--ca", help="The CA's folder.")]
Centre = Annotated[str, typer.Option(help="The centre, for every role but the aggregator.")]
Days = Annotated[int, typer.Option(min=1, max=36500, help="Days until it expires.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


@app.command()
def ca(folder: Out, days: Days = 3650) -> None:
    """Make a certificate authority. Keep its ca.key away from every service."""
    from stochcal.rpc.security.authority import Authority

    Authority.create(folder, days)
    print(f"Made a CA in {folder}.")


@app.command()
def issue(
    role: Role,
    folder: Out,
    ca: Ca,
    centre: Centre = "",
    days: Days = 365,
    overwrite: Overwrite = False,
) -> None:
    """Make a key and its certificate. The folder is what --certs takes."""
    from stochcal.rpc.security.authority import Authority
    from stochcal.rpc.security.identity import Identity

    identity = Identity(role, centre)
    Authority(ca).issue(identity, folder, days, overwrite=overwrite)
    print(f"Wrote the key and certificate of the {identity} to {folder}.")


@app.command()
def request(folder: Out, overwrite: Overwrite = False) -> None:
    """Make a signing request, and a key if the folder has none. The key never leaves the site."""
    from stochcal.rpc.security.authority import fingerprint, make_request

    path = make_request(folder, overwrite=overwrite)
    print(f"Send {path} to the CA's holder, and put the tls.crt and ca.crt you get beside it.")
    print(f"Key fingerprint: {fingerprint(path)}")


@app.command()
def sign(
    request: Annotated[Path, typer.Argument(help="The signing request, tls.csr.")],
    role: Role,
    folder: Out,
    ca: Ca,
    centre: Centre = "",
    days: Days = 365,
    overwrite: Overwrite = False,
) -> None:
    """Certify the key in a signing request. You decide its role and centre; the request cannot."""
    from stochcal.rpc.security.authority import Authority, fingerprint
    from stochcal.rpc.security.identity import Identity

    identity = Identity(role, centre)
    Authority(ca).sign(request, identity, folder, days, overwrite=overwrite)
    print(f"Wrote tls.crt and ca.crt for the {identity} to {folder}.")
    print(
        f"Key fingerprint: {fingerprint(request)}. Confirm it with the site before you send them."
    )


@app.command()
def init(
    folder: Out,
    centre: Annotated[list[str], typer.Option(help="A centre. Can be repeated.")],
    days: Days = 365,
) -> None:
    """Make a whole federation's certificates on one machine, keeping any that exist.

    The folders are ca, aggregator, and CENTRE-fusion, CENTRE-agent and CENTRE-client.
    """
    from stochcal.rpc.security.authority import issue_all

    for identity, path in issue_all(folder, centre, days).items():
        print(f"{identity}: {path}")


@app.command()
def revoke(
    certificate: Annotated[
        str, typer.Argument(help="A copy of its tls.crt, its folder, or its serial number.")
    ],
    ca: Ca,
) -> None:
    """Withdraw one certificate. Then copy the CA's ca.crl into every certificate folder.

    Running services take the list up at once, also for connections that are open.
    """
    from stochcal.rpc.security.authority import Authority
    from stochcal.rpc.security.identity import Identity
    from stochcal.rpc.security.register import find

    authority, found = Authority(ca), find(ca, certificate)
    path = authority.revoke(found)
    if isinstance(found, int):
        print(
            f"Revoked serial number {found:x}. The CA has no copy of that certificate, so check "
            "the number. If it is the aggregator's, revoke it by its file too."
        )
    else:
        identity = Identity.of(found)
        print(f"Revoked the certificate of the {identity}, serial number {found.serial_number:x}.")
        if identity.role == "aggregator":
            print("Centres with the list accept only an aggregator's certificate issued after it.")
        elif identity.role != "client":
            print(
                f"Callers cannot see a service's certificate, so a thief could still pose as the "
                f"{identity} at its address. Keep others out of the centre's network."
            )
    print(f"Copy {path} into every certificate folder; it has no effect before that.")


@app.command("list")
def list_(ca: Ca) -> None:
    """Show the certificates of which the CA has a copy, with their serial numbers."""
    from stochcal.rpc.security.authority import Authority
    from stochcal.rpc.security.identity import Identity
    from stochcal.rpc.security.register import issued_by
    from stochcal.rpc.security.revocation import read_revocations

    revoked = set(read_revocations(Authority(ca).folder).serials)
    for certificate in issued_by(ca):
        state = (
            "revoked"
            if certificate.serial_number in revoked
            else f"until {certificate.not_valid_after_utc:%F}"
        )
        print(f"{certificate.serial_number:<40x}  {state:<16}  {Identity.of(certificate)}")
        revoked.discard(certificate.serial_number)
    for serial in sorted(revoked):
        print(f"{serial:<40x}  revoked")


@app.command()
def show(folder: Annotated[Path, typer.Argument(help="A certificate folder.")]) -> None:
    """Check a certificate folder, and say whose it is and when it expires."""
    from stochcal.rpc.security.credentials import read_material
    from stochcal.rpc.security.revocation import read_revocations

    if (folder / "ca.key").exists():
        raise SettingsError(f"{folder} is a CA. Give a folder made by `stochcal certs issue`.")
    material = read_material(folder)
    revoked = read_revocations(folder).serials
    if material.serial in revoked:
        raise SettingsError(f"The certificate in {folder} has been revoked. Ask for a new one.")
    print(f"{material.identity} ({material.identity.uri}), until {material.expires:%F %R} UTC")
    print(f"Serial number {material.serial:x}. The folder lists {len(revoked)} as revoked.")
