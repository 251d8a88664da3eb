"""Arrays and addresses."""

import struct
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from google.protobuf.message import DecodeError

from stochcal.errors import SettingsError
from stochcal.protocol.aggregator import Average, Contribution
from stochcal.protocol.runs import Answer
from stochcal.rpc import options
from stochcal.rpc.codec import runs
from stochcal.rpc.codec.arrays import decode, encode
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import aggregator_pb2
from stochcal.rpc.v1 import types_pb2 as types

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("code", ["?", "u1", "i4", ">i8", "f4", ">f8", "c8", "c16"])
def test_any_layout_survives(code):
    rng = np.random.default_rng(0)
    for _ in range(30):
        array = np.asarray(rng.integers(3, size=rng.integers(4, size=rng.integers(5))), code).T
        message = types.Array.FromString(encode(array).SerializeToString())
        found = decode(message, array.dtype.type, array.shape)
        assert found.flags.writeable and found.flags.c_contiguous and found.dtype.isnative
        assert found.shape == array.shape and (found == array).all()


def test_the_bytes_are_as_the_proto_says():
    message = encode(np.array([[1 + 2j, 5 + 6j], [3 + 4j, 7 + 8j]]).T, np.complex64)
    assert message.data == struct.pack("<8f", 1, 2, 3, 4, 5, 6, 7, 8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dtype": 99}, "no known type"),
        ({"dtype": types.DATA_TYPE_INT64}, "holds int64; expected float64"),
        ({"shape": [2]}, r"shape \(2,\); expected \(any, 2\)"),
        ({"shape": [2, 1]}, "shape"),
        ({"shape": [1] * 100}, "over 8 axes"),
        ({"shape": [2**32 - 1, 2]}, "16 bytes"),
        ({"data": struct.pack("<2d", 1, np.nan)}, "not finite"),
    ],
)
def test_a_bad_array_is_named(changes, message):
    fields = {"shape": [1, 2], "dtype": types.DATA_TYPE_FLOAT64, "data": bytes(16)} | changes
    with pytest.raises(MessageError, match=f"gain.*{message}"):
        decode(types.Array(**fields), np.float64, (None, 2), "gain", finite=True)


def test_damage_raises_nothing_but_message_errors():
    rng = np.random.default_rng(0)
    good = np.frombuffer(encode(np.ones((2, 1, 3), bool)).SerializeToString(), np.uint8)
    refused = 0
    for _ in range(2000):
        data = np.where(rng.random(len(good)) < 0.1, rng.integers(9, size=len(good)), good)
        try:
            array = decode(types.Array.FromString(data.astype(np.uint8).tobytes()), np.bool_)
            assert array.view(np.uint8).max(initial=0) <= 1
        except (MessageError, DecodeError):
            refused += 1
    assert 0 < refused < 2000
    with pytest.raises(MessageError):
        decode(types.Array(shape=[0] + [2**32 - 1] * 7, dtype=types.DATA_TYPE_BOOL), np.bool_)


def test_the_limit():
    assert encode(np.zeros((128, 12, 512, 2, 2), complex)).ByteSize() < options.MAX_MESSAGE_BYTES
    with pytest.raises(MessageError, match="limit of 64 MiB"):
        encode(np.broadcast_to(0j, (10**6, 10**6)))


def test_addresses():
    assert options.split_address("[::1]:80") == ("::1", 80)
    assert options.resolve("localhost:80") == ["127.0.0.1:80"]
    assert options.dialled("0.0.0.0:80") == "127.0.0.1:80"
    for address in ("host", ":80", "host:65536", "unix:/tmp/socket", "https://host:80", "::1:80"):
        with pytest.raises(SettingsError):
            options.split_address(address)
    near = ["127.0.0.2:1", "[::1]:1", "localhost:1"]
    far = ["0.0.0.0:1", "[::]:1", "127.0.0.1.example.org:1"]
    assert [address for address in near + far if options.is_loopback(address)] == near


def test_the_protos_pass_lint_and_the_stubs_are_fresh():
    subprocess.run(
        [Path(sysconfig.get_path("scripts"), "buf"), "lint"], cwd=ROOT / "proto", check=True
    )
    subprocess.run([sys.executable, ROOT / "scripts/generate_stubs.py", "--check"], check=True)


@pytest.mark.parametrize("single", [True, False])
def test_z_goes_both_ways_unchanged_and_in_half_the_bytes_if_it_can(single):
    z = np.random.default_rng(0).normal(size=(2, 3, 50, 2, 4)).view(complex)
    z = z.astype(np.complex64).astype(complex) if single else z
    sent, request = Contribution(0.0, 0, z, np.ones((2, 3, 3))), aggregator_pb2.MeetRequest()
    runs.encode_part(request, sent)
    reply = runs.encode_answer(Answer(Average(z, 2)))
    for arrived in (runs.decode_part(request), runs.decode_answer(reply, sent).average):
        np.testing.assert_array_equal(arrived.z, z, strict=True)
    assert (max(request.ByteSize(), reply.ByteSize()) < 0.51 * z.nbytes) == single
