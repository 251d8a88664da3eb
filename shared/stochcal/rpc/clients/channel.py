"""Channels that verify the role and centre of the service at the other end."""

import grpc

from stochcal.errors import SettingsError
from stochcal.rpc.options import CHANNEL_OPTIONS, is_loopback, is_nearby
from stochcal.rpc.security.credentials import Material
from stochcal.rpc.security.identity import Identity


def check_plaintext(address: str, server: Identity) -> None:
    """Raise `SettingsError` unless a service may be offered or called there without TLS."""
    if server.role == "aggregator" and not is_loopback(address):
        raise SettingsError(
            f"The aggregator's link may be in plaintext only on loopback, not at {address}. "
            "Give --certs; `stochcal certs` makes them."
        )


def open_channel(
    address: str, material: Material | None, server: Identity, name: str | None = None
) -> grpc.Channel:
    """A channel that only `server` can answer, or without `material` a plaintext one.

    `name` is the DNS name that its certificate must have, if not the usual one.
    """
    # A site may need its proxy to reach the internet, but never to reach its own machines.
    remote = server.role == "aggregator" and not is_nearby(address)
    options = [*CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(remote))]
    target = f"dns:///{address}"
    if material is None:
        check_plaintext(address, server)
        return grpc.insecure_channel(target, options)
    proof = grpc.ssl_channel_credentials(material.authorities, material.key, material.chain)
    options.append(("grpc.ssl_target_name_override", name or server.server_name))
    return grpc.secure_channel(target, proof, options)
