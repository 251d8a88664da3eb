"""A job that an earlier release stored is recognised when it is submitted again."""

import hashlib

from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.sky import pack
from stochcal_fusion.store import JobStore
from stochcal_fusion.submission import admit, as_stored


def test_a_sky_that_was_stored_without_its_facets_is_the_same_sky(tmp_path):
    request = wire.SubmitRequest(id="job", settings_json="{}")
    request.sky.content = b"FORMAT = Name, Type, Ra, Dec, I\na, POINT, 1deg, 1deg, 1"
    request.facets.content = b"fk5\npolygon(0,0,2,0,2,2,0,2)"
    with admit(request, JobStore(tmp_path)) as (admitted, inputs):
        sky = pack.from_bytes(inputs[admitted.packed_sky.sha256].read())
        assert [facet.direction for facet in sky.facets] == ["facet_0"]
        old = wire.SubmitRequest.FromString(admitted.SerializeToString())
        old.packed_sky.sha256 = hashlib.sha256(pack.to_bytes(sky)).hexdigest()
        assert as_stored(admitted, inputs, old) == old != admitted
        old.federation = "another"
        assert as_stored(admitted, inputs, old) == admitted
