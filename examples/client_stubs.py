"""Run a job without stochcal: this needs only grpcio and stubs generated from the protos.

    pip install grpcio-tools
    mkdir stubs
    python -m grpc_tools.protoc --proto_path=proto/stochcal/v1 \\
        --python_out=stubs --grpc_python_out=stubs fusion.proto
    PYTHONPATH=stubs python examples/client_stubs.py \\
        127.0.0.1:7441 north certs/north-client obs/sky.txt solutions.h5
"""

import argparse
import json
import sys
from pathlib import Path

import fusion_pb2
import fusion_pb2_grpc
import grpc


def connect(address: str, centre: str, certs: Path) -> grpc.Channel:
    authority, key, chain = ((certs / n).read_bytes() for n in ("ca.crt", "tls.key", "tls.crt"))
    # A service's certificate names its centre and role, not its host.
    name = ("grpc.ssl_target_name_override", f"{centre}.fusion.stochcal.invalid")
    proof = grpc.ssl_channel_credentials(authority, key, chain)
    return grpc.secure_channel(address, proof, [name, ("grpc.enable_http_proxy", 0)])


def main() -> None:
    parser = argparse.ArgumentParser(description="Run a job with generated stubs only.")
    parser.add_argument("address", help="the fusion service's HOST:PORT")
    parser.add_argument("centre", help="the name of its centre")
    parser.add_argument("certs", type=Path, help="the folder of a client certificate")
    parser.add_argument("sky", type=Path, help="a sky model on this machine")
    parser.add_argument("solutions", type=Path, help="the H5parm to write")
    parser.add_argument("ms", nargs="*", help="paths or patterns at the agents; by default all")
    given = parser.parse_args()

    with connect(given.address, given.centre, given.certs) as channel:
        fusion = fusion_pb2_grpc.FusionServiceStub(channel)
        request = fusion_pb2.SubmitRequest(
            measurement_sets=given.ms,
            settings_json=json.dumps({"interval-slots": 10}),
            sky=fusion_pb2.File(name=given.sky.name, content=given.sky.read_bytes()),
        )
        job = fusion.Submit(request, timeout=60).job
        for event in fusion.Watch(fusion_pb2.WatchRequest(id=job.id), timeout=86_400):
            job = event.job
            print(fusion_pb2.JobState.Name(job.state), job.progress.done, "of", job.progress.total)
        if job.state != fusion_pb2.JOB_STATE_DONE:
            sys.exit(f"Job {job.id} did not finish. {job.error}")
        with given.solutions.open("xb") as file:
            for piece in fusion.Fetch(fusion_pb2.FetchRequest(id=job.id), timeout=3600):
                file.write(piece.data)
    print(f"Wrote {given.solutions}")


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        sys.exit(f"Error: {error.details()}")
