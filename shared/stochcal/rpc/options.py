"""Addresses, limits, and the gRPC options of both ends of every link."""

import fcntl
import ipaddress
import re
import socket
from contextlib import suppress

from stochcal.errors import SettingsError, UnavailableError

Options = list[tuple[str, int | str]]

MAX_MESSAGE_BYTES = 64 * 2**20
"""Z for 512 stations, 128 directions and 12 terms takes 48 MiB."""

PORTS = {"aggregator": 7440, "fusion": 7441, "agent": 7442}
"""Where each role listens by default."""

_SIOCGIFADDR = 0x8915  # netdevice(7)
_PING_MS = 15_000
_ADDRESS = re.compile(r"(?:\[(?P<six>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")

_BOTH: Options = [
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", _PING_MS),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]

SERVER_OPTIONS: Options = [
    *_BOTH,
    # A server hangs up on a client that pings more often than this.
    ("grpc.http2.min_ping_interval_without_data_ms", _PING_MS // 3),
    # Otherwise a second server binds the same port silently.
    ("grpc.so_reuseport", 0),
    # Certificates are verified per connection. Calls in progress are allowed to finish.
    ("grpc.max_connection_age_ms", 3_600_000),
    ("grpc.max_concurrent_streams", 128),
    ("grpc.server_handshake_timeout_ms", 20_000),
]

CHANNEL_OPTIONS: Options = [
    *_BOTH,
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2_000),
    ("grpc.dns_min_time_between_resolutions_ms", 1_000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.service_config_disable_resolution", 1),
]


def split_address(address: str) -> tuple[str, int]:
    """The host and port of HOST:PORT or [IPV6]:PORT."""
    match = _ADDRESS.fullmatch(address)
    if not match or int(match["port"]) > 65535:
        raise SettingsError(
            f"{address!r} is not an address. Write HOST:PORT, as in 127.0.0.1:7440 or [::1]:7440."
        )
    return match["six"] or match["host"], int(match["port"])


def join_address(host: str, port: int) -> str:
    """The inverse of `split_address`."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(address: str) -> bool:
    """Whether the address is surely on this machine. No name but localhost is trusted to be."""
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_nearby(address: str) -> bool:
    """Whether the address is on this machine or names a Service of this Kubernetes cluster."""
    host = split_address(address)[0].lower().removesuffix(".")
    return is_loopback(dialled(address)) or host.endswith((".svc", ".svc.cluster.local"))


def dialled(address: str) -> str:
    """Where this machine reaches a server that listens on the address."""
    host, port = split_address(address)
    return join_address("127.0.0.1" if host in ("0.0.0.0", "::") else host, port)


def advertised(address: str) -> str:
    """Where other machines reach a server that listens on the address.

    For every interface, that is the address of this machine's name, or else that of its first
    network interface. A machine that has neither can only be reached on loopback.
    """
    host, port = split_address(address)
    if host not in ("0.0.0.0", "::"):
        return address
    candidates = []
    with suppress(UnavailableError, SettingsError):
        candidates += resolve(join_address(socket.gethostname(), port))
    candidates += [join_address(ip, port) for ip in _interface_addresses()]
    return next((found for found in candidates if not is_loopback(found)), dialled(address))


def _interface_addresses() -> list[str]:
    """The IPv4 address of each interface that has one, on Linux."""
    found = []
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            with suppress(OSError):
                request = name.encode().ljust(40, b"\0")  # struct ifreq
                found.append(socket.inet_ntoa(fcntl.ioctl(handle, _SIOCGIFADDR, request)[20:24]))
    return found


def resolve(address: str) -> list[str]:
    """One IP:PORT for each host behind a name, sorted; IPv6 only if the name has no IPv4."""
    host, port = split_address(address)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise UnavailableError(f"The name {host} does not resolve: {error}.") from None
    found = [entry for entry in found if entry[0] == socket.AF_INET] or found
    return sorted({join_address(str(entry[4][0]), port) for entry in found})
