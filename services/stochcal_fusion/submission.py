"""Checking a submitted job, and putting it in the one form in which it is stored and compared."""

import copy
import io
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import numpy as np

from stochcal.config import Settings
from stochcal.config.resources import memory_budget
from stochcal.errors import SettingsError, SolutionsError
from stochcal.planning.arguments import selected_columns, sky_of
from stochcal.planning.plan import check_settings, model_directions
from stochcal.planning.shared_axes import SharedAxes
from stochcal.rpc.codec import job_settings
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.sky import pack
from stochcal.sky.load import NamedBytes, sky_from_texts
from stochcal.sky.model import Sky
from stochcal.util.textfile import MAX_BYTES
from stochcal_fusion.store import JobStore, check_id, digest_of

_TEXTS = ("sky", "clusters", "facets", "regularisation")


@contextmanager
def admit(
    request: wire.SubmitRequest, store: JobStore
) -> Iterator[tuple[wire.SubmitRequest, dict[str, BinaryIO]]]:
    """The request as it is stored, and its open files by digest. Raises an `InputError`."""
    settings = job_settings.from_json(request.settings_json)
    check_settings(settings)
    memory_budget(settings)
    if settings.centres > 1:
        raise SettingsError(
            "A fusion service is one centre, so --centres does not apply. Submit a job at each "
            "centre, under one federation's name."
        )
    frame_of(request)
    plain = wire.SubmitRequest(
        id=check_id(request.id),
        measurement_sets=sorted(set(request.measurement_sets)),
        settings_json=job_settings.to_json(settings),
        federation=request.federation,
        min_agents=request.min_agents,
        frame=request.frame if request.HasField("frame") else None,
    )
    with ExitStack() as stack:
        files = {
            name: stack.enter_context(_open(getattr(request, name), store))
            for name in (*_TEXTS, "packed_sky", "initial_solutions")
            if request.HasField(name)  # type: ignore[arg-type]
        }
        sky = _sky(request, files, settings)
        model_directions(selected_columns(settings), sky, (0.0, 0.0))
        kept: dict[str, BinaryIO] = {}
        if sky:
            kept["packed_sky"] = io.BytesIO(pack.to_bytes(sky, with_facets=True))
        if initial := files.get("initial_solutions"):
            _check_closed(initial, request.initial_solutions.name or "The initial solutions")
            kept["initial_solutions"] = initial
        for name, file in kept.items():
            getattr(plain, name).sha256 = digest_of(file)
        yield plain, {getattr(plain, name).sha256: file for name, file in kept.items()}


def is_same_job(first: wire.SubmitRequest, second: wire.SubmitRequest) -> bool:
    """Whether two admitted requests differ at most in how many agents they wait for."""
    alike = copy.deepcopy(second)
    alike.min_agents = first.min_agents
    return first == alike


def as_stored(
    request: wire.SubmitRequest, inputs: Mapping[str, BinaryIO], old: wire.SubmitRequest
) -> wire.SubmitRequest:
    """An admitted request, with the `old` job's sky if that is the same but for lacking facets.

    Earlier releases stored a sky without them, and their jobs can still be submitted again.
    """
    digest = request.packed_sky.sha256
    if not digest or digest == old.packed_sky.sha256:
        return request
    inputs[digest].seek(0)
    bare = pack.to_bytes(pack.from_bytes(inputs[digest].read()))
    inputs[digest].seek(0)
    earlier = copy.deepcopy(request)
    earlier.packed_sky.sha256 = digest_of(io.BytesIO(bare))
    return earlier if is_same_job(old, earlier) else request


def frame_of(request: wire.SubmitRequest) -> SharedAxes | None:
    """The axes that the job shares with other centres, if it was given any."""
    if not request.HasField("frame"):
        return None
    frame, edges = request.frame, np.array(request.frame.interval_edges)
    ascending = np.isfinite(edges).all() and (np.diff(edges) >= 0).all()
    if len(edges) % 2 or not ascending or not np.diff(edges)[::2].all():
        raise SettingsError("The frame's intervals need a start and a later end each, ascending.")
    if len(set(frame.stations)) < len(frame.stations):
        raise SettingsError("The frame names a station twice.")
    return SharedAxes(tuple(frame.stations), edges.reshape(-1, 2), tuple(frame.polarised))


def _open(file: wire.File, store: JobStore) -> BinaryIO:
    return store.uploaded(file.sha256) if file.sha256 else io.BytesIO(file.content)


def _sky(request: wire.SubmitRequest, files: dict[str, BinaryIO], settings: Settings) -> Sky | None:
    texts = {
        name: NamedBytes(getattr(request, name).name or name, files[name].read(MAX_BYTES + 1))
        for name in _TEXTS
        if name in files
    }
    if "packed_sky" in files:
        if texts:
            raise SettingsError("Send either a packed sky or the sky's text files, not both.")
        return pack.from_bytes(files["packed_sky"].read(MAX_BYTES))
    if "sky" in texts:
        return sky_from_texts(settings, **texts)
    if texts:
        raise SettingsError(f"--{next(iter(texts))} describes a sky model; add --sky.")
    return sky_of(settings)


def _check_closed(file: BinaryIO, name: str) -> None:
    """Refuse an HDF5 file that would make its reader open other files."""
    import h5py

    def refers_outside(path: str, link: Any) -> bool | None:
        if not isinstance(link, h5py.HardLink):
            return not isinstance(link, h5py.SoftLink) or None
        item = hdf5[path]
        return (isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)) or None

    try:
        with h5py.File(file, "r") as hdf5:
            outside = hdf5.visititems_links(refers_outside)
    except Exception as error:  # Damage surfaces as almost anything.
        raise SolutionsError(f"{name} is damaged or is not an H5parm ({error}).") from None
    if outside:
        raise SolutionsError(f"{name} refers to other files. Send an H5parm that holds its data.")
