"""What the releases since the first have added to the stored formats opens whole, too."""

import dataclasses
import json
import shutil

import h5py
import numpy as np
import pytest
from casacore.tables import table

import stochcal
from compatibility.archives import (
    assert_reads_as_recorded,
    assert_same_residual,
    calibration,
    column,
    sets_in,
    unpack,
)
from compatibility.record import CHAINS, standard_columns
from compatibility.versions import LATER
from stochcal.planning.terms import terms_of
from stochcal.terms.identity import chain_identity
from stochcal_cli.main import main


@pytest.fixture(scope="module", params=LATER, ids=str)
def later(request):
    return request.param


@pytest.fixture(scope="module")
def chains(later, tmp_path_factory):
    return unpack(later, "chains", tmp_path_factory.mktemp("chains"))


def soltabs(path):
    """Every dataset of every soltab, by its path in the file."""
    with h5py.File(path) as file:
        groups = [group for group in file["sol000"].values() if isinstance(group, h5py.Group)]
        return {data.name: data[:] for group in groups for data in group.values()}


def counts(path):
    return json.loads(stochcal.read_solutions(path).provenance["summary"])["counts"]


def test_a_chain_is_identified_by_the_released_text(later):
    for given, text in json.loads((later.records / "identities.json").read_text()):
        assert chain_identity(terms_of(stochcal.Settings(**given))) == text


def test_every_setting_of_a_term_is_part_of_that_text():
    """Or sites that solve different chains would add up their sums."""
    (term,) = terms_of(stochcal.Settings(term=["tec:common:smooth=both:tie=A+B"]))
    for field in dataclasses.fields(term):
        changed = dataclasses.replace(
            term, **{field.name: None if getattr(term, field.name) else 1}
        )
        assert chain_identity([changed]) != chain_identity([term]), field.name


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_reads_and_applies_as_it_did(chains, name):
    assert_reads_as_recorded(chains / f"{name}.h5")
    files = {"solutions": chains / f"{name}.h5", "sky": chains / "sky.txt"}
    stochcal.apply(sets_in(chains), output_column="AGAIN", overwrite=True, **files)
    np.testing.assert_allclose(column(chains, "AGAIN"), column(chains, name.upper()), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "recorded", "share", "rebooted"),
    [("solutions", 2, 0.5, False), ("solutions", 2, 0.5, True), ("auto", 4, 1, True)],
)
def test_an_interrupted_chain_resumes(
    later, chains, tmp_path, capsys, name, recorded, share, rebooted
):
    """After a reboot the recorded intervals' output is written again, from the checkpoints."""
    folder = unpack(later, f"interrupted-{name}", tmp_path, rebooted=rebooted)
    assert main(calibration(folder, *CHAINS[name])) == 0
    assert f"{recorded} of them from checkpoints" in capsys.readouterr().out

    found, wanted = soltabs(folder / "solutions.h5"), soltabs(chains / f"{name}.h5")
    assert found.keys() == wanted.keys()
    for key, values in wanted.items():
        if key.endswith(("/val", "/weight")):
            kept = slice(round(share * len(values)))
            np.testing.assert_allclose(found[key][kept], values[kept], rtol=1e-6, err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], values, err_msg=key)
    new, old = map(stochcal.read_solutions, (folder / "solutions.h5", chains / f"{name}.h5"))
    assert new.provenance.get("choice") == old.provenance.get("choice")

    found, wanted = column(folder), column(chains, name.upper())
    rows = round(share * wanted.shape[1])
    np.testing.assert_allclose(found[:, :rows], wanted[:, :rows], atol=1e-4)
    assert_same_residual(found, wanted)
    assert not (folder / "solutions.h5.checkpoints").exists()


def test_saved_flags_and_weights_are_restored(later, tmp_path):
    sets = sets_in(unpack(later, "saved", tmp_path))
    updated = [standard_columns(path) for path in sets]
    assert main(["restore", *map(str, sets)]) == 0
    for path, before in zip(sets, updated, strict=True):
        original = np.load(path.with_suffix(".npz"))
        assert all((before[name] != original[name]).any() for name in ("FLAG", "WEIGHT"))
        with table(str(path), ack=False) as ms:
            for name, values in original.items():
                np.testing.assert_array_equal(ms.getcol(name), values, err_msg=name)
            spectrum = "WEIGHT_SPECTRUM"
            filled = spectrum in ms.colnames() and ms.iscelldefined(spectrum, 0)
            assert filled == (spectrum in original)
            assert not [name for name in ms.colnames() if name.startswith("STOCHCAL_")]


@pytest.mark.parametrize(("name", "stored"), [("DATA", "solutions.h5"), ("SECOND", "third.h5")])
def test_a_column_is_read_with_the_flags_and_weights_that_describe_it(
    later, tmp_path, name, stored
):
    folder = unpack(later, "saved", tmp_path)
    again = ("--data-column", name, "--solutions-only", "--solutions", folder / "again.h5")
    assert main(calibration(folder, *again)) == 0
    new, old = counts(folder / "again.h5"), counts(folder / stored)
    kinds = ("used", "flagged", "zero", "no_weight")
    assert [new.get(kind, 0) for kind in kinds] == [old.get(kind, 0) for kind in kinds]


def test_the_record_of_windows_tells_twins_apart_under_other_names(later, tmp_path):
    folder = unpack(later, "twins", tmp_path)
    for number, path in enumerate(sets_in(folder)):
        moved = path.rename(folder / f"moved{number}.ms")
        files = {"solutions": folder / "solutions.h5", "sky": folder / "sky.txt"}
        stochcal.apply(moved, output_column="AGAIN", **files)
    np.testing.assert_allclose(column(folder, "AGAIN"), column(folder), atol=1e-4)


def test_a_placeholder_is_taken_over_and_a_written_column_is_not(later, tmp_path):
    folder = unpack(later, "multi", tmp_path)
    written, placeholder = sets_in(folder)
    files = {"sky": folder / "sky.txt", "solutions": folder / "second.h5"}
    with pytest.raises(stochcal.InputError, match="--overwrite"):
        stochcal.calibrate(written, **files)
    with table(str(placeholder), ack=False) as ms:
        assert "STOCHCAL_PLACEHOLDER" in ms.colkeywordnames("RESIDUAL_DATA")
    stochcal.calibrate(placeholder, **files)
    with table(str(folder / "whole.mms"), ack=False) as whole:
        assert whole.getcol("RESIDUAL_DATA").std() < 0.1 * whole.getcol("DATA").std()


def test_the_journal_gives_back_the_type_and_the_history(later, tmp_path):
    (ms,) = sets_in(unpack(later, "journal-info", tmp_path))
    info = (ms / "stochcal-journal-2").read_text()
    (ms / "table.info").write_text("")  # as casacore does before it writes it
    (ms / "HISTORY").rename(ms / ".stochcal-old-HISTORY")  # as the release does on NFS
    assert main(["inspect", str(ms)]) == 0
    assert "Measurement Set" in info and (ms / "table.info").read_text() == info
    assert (ms / "HISTORY" / "table.dat").exists()


def test_the_register_and_the_revocation_list_show_what_they_did(later, tmp_path, capsys):
    """The records hold no key, so a new CA takes over, as when a CA is replaced."""
    folder, new = unpack(later, "authority", tmp_path), tmp_path / "new"
    assert main(["certs", "ca", str(new)]) == 0
    both = (new / "ca.crt").read_text() + (folder / "ca" / "ca.crt").read_text()
    shutil.copytree(folder / "ca", new, dirs_exist_ok=True)
    (new / "ca.crt").write_text(both)
    capsys.readouterr()
    assert main(["certs", "list", "--ca", str(new)]) == 0
    shown = capsys.readouterr().out
    assert shown == (folder / "list.txt").read_text() and shown.count("revoked") == 2
