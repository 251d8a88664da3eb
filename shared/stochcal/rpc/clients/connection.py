"""The calling end of a link.

    agent = Connection(address, AgentServiceStub, credentials, Identity("agent", centre))
    with agent.stub() as stub:
        reply = stub.Step(request, timeout=30)

Read a stream inside the `with` block too. Give every call a timeout.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import grpc

from stochcal.errors import CancelledError
from stochcal.rpc.clients.channel import open_channel
from stochcal.rpc.clients.trust import explain
from stochcal.rpc.metrics import LINK_BYTES
from stochcal.rpc.security.credentials import IDENTITY_KEY, Credentials, Material
from stochcal.rpc.security.identity import Identity

Stub = TypeVar("Stub")


class _Metered:
    """What a stub needs of a channel. It counts bytes, and adds `metadata` to each call."""

    def __init__(self, channel: grpc.Channel, server: Identity, metadata: object) -> None:
        self._metadata = metadata
        self._sent = LINK_BYTES.labels(server.role, server.centre, "sent")
        self._received = LINK_BYTES.labels(server.role, server.centre, "received")
        self.unary_unary = functools.partial(self._method, channel.unary_unary)
        self.unary_stream = functools.partial(self._method, channel.unary_stream)

    def _method(
        self,
        make: Callable[..., Any],
        name: str,
        request_serializer: Callable[[Any], bytes],
        response_deserializer: Callable[[bytes], object],
        **options: object,
    ) -> object:
        def serialize(message: object) -> bytes:
            data = request_serializer(message)
            self._sent.inc(len(data))
            return data

        def deserialize(data: bytes) -> object:
            self._received.inc(len(data))
            return response_deserializer(data)

        method = make(name, serialize, deserialize, **options)
        return functools.partial(method, metadata=self._metadata)


@dataclass
class _OpenChannel(Generic[Stub]):
    material: Material | None
    name: str  # that the service's certificate must have
    channel: grpc.Channel
    stub: Stub
    users: int = 0


class Connection(Generic[Stub]):
    """A thread-safe link to one service, which follows renewals and revocations in our folder.

    Args:
        address: HOST:PORT.
        stub_type: The service's generated stub class.
        credentials: Who we are.
        server: Who the service must prove to be.
    """

    def __init__(
        self,
        address: str,
        stub_type: Callable[[Any], Stub],
        credentials: Credentials,
        server: Identity,
    ) -> None:
        self.address = address
        self.peer = f"the {server} at {address}"
        self._stub_type, self._credentials, self._server = stub_type, credentials, server
        self._lock = threading.Lock()
        self._closed = False
        self._channels = [self._open(*self._material_and_name())]  # the last is the current one

    @contextmanager
    def stub(self) -> Iterator[Stub]:
        """The stub. A call that fails within the block raises an error of `stochcal.errors`."""
        material, name = self._material_and_name()
        closed = CancelledError(f"The link to {self.peer} has been closed.")
        with self._lock:
            if self._closed:
                raise closed
            if material is not self._channels[-1].material or name != self._channels[-1].name:
                self._channels.append(self._open(material, name))
            opened = self._channels[-1]
            opened.users += 1
        try:
            yield opened.stub
        except (grpc.RpcError, ValueError) as error:
            if self._closed:  # gRPC raises ValueError for a call on a closed channel.
                raise closed from None
            if isinstance(error, grpc.RpcError):
                raise explain(error, self.address, material, self._server, name) from None
            raise
        finally:
            with self._lock:
                opened.users -= 1
                for old in [old for old in self._channels[:-1] if not old.users]:
                    self._channels.remove(old)
                    old.channel.close()

    def close(self) -> None:
        """Hang up. Calls in progress raise `CancelledError`."""
        with self._lock:
            self._closed = True
            channels, self._channels = self._channels, []
        for opened in channels:
            opened.channel.close()

    def _material_and_name(self) -> tuple[Material | None, str]:
        return self._credentials.material(), self._credentials.revocations().name_of(self._server)

    def _open(self, material: Material | None, name: str) -> _OpenChannel[Stub]:
        channel = open_channel(self.address, material, self._server, name)
        # Where there is no certificate to state the caller's identity, each call does.
        claim = None if material else ((IDENTITY_KEY, self._credentials.identity.uri),)
        stub = self._stub_type(_Metered(channel, self._server, claim))
        return _OpenChannel(material, name, channel, stub)
