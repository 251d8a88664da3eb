"""A small service on a real socket, and calls to it."""

import functools
import time
from contextlib import closing

from google.protobuf import descriptor_pb2, descriptor_pool
from grpc_health.v1 import health_pb2 as wire

from stochcal import errors
from stochcal.rpc.clients.connection import Connection
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.server import runner
from stochcal.rpc.server.middleware import Service, caller
from support.services import Services

AGENT = Identity("agent", "north")


@functools.cache
def borrowed_service():
    """The health protocol under another name, for its plain and its streaming method."""
    file = descriptor_pb2.FileDescriptorProto(name="bench.proto", dependency=[wire.DESCRIPTOR.name])
    wire.DESCRIPTOR.services_by_name["Health"].CopyToProto(file.service.add())
    added = descriptor_pool.Default().AddSerializedFile(file.SerializeToString())
    return added.services_by_name["Health"]


class Stub:
    def __init__(self, channel):
        coding = (lambda request: request.SerializeToString(), wire.HealthCheckResponse.FromString)
        self.Check = channel.unary_unary("/Health/Check", *coding)
        self.List = channel.unary_unary("/Health/List", *coding)
        self.Watch = channel.unary_stream("/Health/Watch", *coding)


class Servicer:
    def __init__(self):
        self.callers = []

    def Check(self, request, context):
        self.callers.append(caller())
        if request.service == "bug":
            raise KeyError("a secret")
        if request.service.startswith("sleep"):
            time.sleep(float(request.service[5:]))
        elif request.service:
            raise getattr(errors, request.service)("Z̄ is wrong" + "é" * 9000)
        return wire.HealthCheckResponse(status=1)

    def Watch(self, request, context):
        yield wire.HealthCheckResponse(status=2)
        yield self.Check(request, context)

    List = Check


class Bench:
    def __init__(self, folder, stack):
        self.services, self.servicer, self._stack = Services(folder), Servicer(), stack

    def serve(self, credentials=None, address="127.0.0.1:0", **limits):
        allow = {"Check": {"fusion"}, "Watch": {"fusion", "client"}}
        service = Service(borrowed_service(), self.servicer, allow)
        credentials = credentials or self.services.credentials("agent", "north")
        server = runner.Server(address, credentials, service, **limits)
        self._stack.callback(server.stop)
        return server.address

    def connect(self, address, credentials=None, server=AGENT):
        credentials = credentials or self.services.credentials("fusion", "north")
        connection = Connection(address, Stub, credentials, server)
        return self._stack.enter_context(closing(connection))


def check(connection, text="", timeout=20):
    with connection.stub() as stub:
        return stub.Check(wire.HealthCheckRequest(service=text), timeout=timeout).status


def watch(connection, text=""):
    with connection.stub() as stub:
        return [
            reply.status for reply in stub.Watch(wire.HealthCheckRequest(service=text), timeout=20)
        ]
