"""FITS catalogues: LoBES and hyperdrive's, GLEAM's and PyBDSF's. Their columns tell them apart."""

import re
from dataclasses import replace

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.errors import SkyModelError
from stochcal.sky.flux_lists import FluxLists, Interpolation
from stochcal.sky.formats.catalogue import (
    ASSUMED_INDEX,
    MAX_ENTRIES,
    ONE_LISTED_FLUX,
    Catalogue,
    Collector,
)
from stochcal.sky.formats.fields import listed
from stochcal.sky.formats.fits_table import Table
from stochcal.sky.model import Components, Shape

_MWA_HZ = 200e6  # at which the MWA's catalogues state their power laws
_LISTED_FLUX = re.compile(r"INT_FLX_?(\d+(?:\.\d*)?)", re.IGNORECASE)


def read(content: bytes, collector: Collector) -> Catalogue:
    """Read the first table of a FITS file."""
    table = Table(content, collector)
    equinox, frame = table.header.get("EQUINOX", 2000), table.header.get("RADESYS", "FK5")
    if not re.fullmatch(r"J?2000(\.0*)?|None", str(equinox)) or str(frame).startswith("FK4"):
        raise SkyModelError(
            f"{collector.name} has positions of equinox {equinox}. Convert them to J2000."
        )
    if table.find("UNQ_SOURCE_ID", "MOD_TYPE", "NORM_COMP_PL"):
        return table.finish(_lobes(table))
    if table.find("S_200"):
        components = _gleam_model(table)
    elif table.find("int_flux_wide", "Fintwide"):
        components = _gleam_survey(table)
    elif table.find("Total_flux"):
        components = _pybdsf(table)
    else:
        raise SkyModelError(
            f"{collector.name} is a FITS table in no known layout. It needs the column "
            "UNQ_SOURCE_ID (LoBES, hyperdrive), S_200 or int_flux_wide (GLEAM), or Total_flux "
            f"(PyBDSF), and has: {listed(table.columns, 20)}."
        )
    collector.note_repeats(table.names)
    return table.finish(components)


def _size(table: Table, unit: str, major: str, minor: str, angle: str) -> F64:
    """Both FWHM and the position angle, (3, row) in rad. A table may have all or none of them."""
    some = bool(table.find(major, minor))
    axes = [table.numbers(name, unit=unit, needed=some) for name in (major, minor)]
    size = np.stack([*axes, table.numbers(angle, unit="deg", needed=some)])
    circular = size[0] == size[1]
    partly = np.isnan(size[:2]).any(axis=0) | (np.isnan(size[2]) & ~circular)
    table.require(~(partly & (size[:2] > 0).any(axis=0)), major, "part of the shape is blank.")
    return size


def _indices(table: Table, index: F64, flux: F64, column: str) -> F64:
    """The spectral indices, (row,), with the usual one where a source has none."""
    message = (
        f"sources without {column} get the spectral index {ASSUMED_INDEX} (fill it to set one)"
    )
    table.note(np.isnan(index) & ~np.isnan(flux), message)
    return np.where(np.isnan(index), ASSUMED_INDEX, index)


def _gleam_model(table: Table) -> Components:
    """The GLEAM sky model, as hyperdrive and the GLEAM-X pipeline read it."""
    table.name_rows("Name")
    flux = table.numbers("S_200", unit="jy")
    terms = np.stack(
        [_indices(table, table.numbers("alpha"), flux, "alpha"), table.numbers("beta")]
    )
    return table.components(flux, _MWA_HZ, terms, _size(table, "arcsec", "a", "b", "pa"))


def _gleam_survey(table: Table) -> Components:
    """The published catalogue, under its own or VizieR's names. Its sizes include the beam."""
    table.name_rows("Name", "GLEAM")
    fitted = table.numbers("int_flux_fit_200", "Fintfit200", unit="jy")
    index = table.numbers("alpha")
    wide = table.numbers("int_flux_wide", "Fintwide", unit="jy")
    flux = np.where(np.isnan(fitted + index), wide, fitted)
    terms = np.stack([_indices(table, index, flux, "alpha"), np.zeros(table.rows)])
    own = bool(table.find("int_flux_wide"))
    seen = ("a_wide", "b_wide", "pa_wide") if own else ("awide", "bwide", "pawide")
    beam = (f"psf_{name}" if own else f"psf{name}" for name in seen)
    size = _deconvolved(_size(table, "arcsec", *seen), _size(table, "arcsec", *beam))
    table.note(
        np.isnan(size[0]) & ~np.isnan(flux),
        "sources whose size or point spread function is not given are taken to be points",
    )
    components = table.components(flux, _MWA_HZ, terms, size)
    return replace(components, absolute=components.shape == Shape.GAUSSIAN)


def _deconvolved(seen: F64, beam: F64) -> F64:
    """The Gaussians that look like `seen` through `beam`. An unresolved axis is 0.

    Each is (3, row): both FWHM and the position angle. Their second moments subtract.
    """
    mean = (np.square(seen[:2]).sum(axis=0) - np.square(beam[:2]).sum(axis=0)) / 2
    first, second = (
        (a * a - b * b) / 2 * np.exp(2j * np.nan_to_num(pa)) for a, b, pa in (seen, beam)
    )
    spread = np.abs(first - second)
    major, minor = np.sqrt(np.maximum([mean + spread, mean - spread], 0))
    return np.stack([major, minor, np.angle(first - second) / 2])


def _pybdsf(table: Table) -> Components:
    """A list of Gaussians or of sources, with the sizes that remain after deconvolution."""
    if table.find("Source_Name"):
        table.name_rows("Source_Name")
    else:
        keys = [key for key in ("Wave_id", "Isl_id", "Source_id", "Gaus_id") if table.find(key)]
        parts = ([key[0].lower() + word for word in table.words(key)] for key in keys)
        table.names = ["_".join(row) for row in zip(*parts, strict=True)] or table.names
    if not table.find("Gaus_id"):
        table.note(
            table.words("S_Code") == "M",
            "sources of several Gaussians are each taken as one (PyBDSF's gaul catalogue has all)",
        )
    flux, index = table.numbers("Total_flux", unit="jy"), table.numbers("Spec_Indx")
    reference_hz = table.header.get("FREQ0")
    if isinstance(reference_hz, int | float) and reference_hz > 0:
        index = _indices(table, index, flux, "Spec_Indx")
    else:
        remedy = "Put the frequency in Hz in the header keyword FREQ0"
        table.require(np.nan_to_num(index) == 0, "Spec_Indx", f"it has no frequency. {remedy}.")
        table.note(~np.isnan(flux), f"spectra are flat, as no frequency is given. {remedy}")
        reference_hz = 1.0
    table.numbers("DC_Maj", needed=bool(table.find("Maj")))  # Maj includes the beam.
    size = _size(table, "deg", "DC_Maj", "DC_Min", "DC_PA")
    components = table.components(flux, reference_hz, np.stack([index, np.zeros(table.rows)]), size)
    for parameter, letter in enumerate("QUV", 1):
        components.stokes[:, parameter] = np.nan_to_num(table.numbers(f"Total_{letter}", unit="jy"))
    # Q, U and V are flat, as in the makesourcedb file that PyBDSF writes.
    everywhere = np.ones(table.rows, np.bool_)
    return replace(
        components, flat_polarisation=everywhere, absolute=components.shape == Shape.GAUSSIAN
    )


def _lobes(table: Table) -> Components:
    """LoBES, and the layout that WODEN and hyperdrive made of it."""
    table.name_rows("UNQ_SOURCE_ID", "NAME")
    plain, curved = (table.numbers(f"NORM_COMP_{law}", unit="jy") for law in ("PL", "CPL"))
    curvature, law = table.numbers("CURVE_CPL"), np.char.lower(table.words("MOD_TYPE"))
    if not table.find("MOD_TYPE"):
        law = np.where(np.nan_to_num(plain) != 0, "pl", "nan")
        law = np.where(np.nan_to_num(curvature) != 0, "cpl", law)
    known = np.isin(law, ("pl", "cpl", "nan", ""))
    table.require(known, "MOD_TYPE", "it is none of pl, cpl and nan. Correct it.")
    flux = np.where(law == "cpl", curved, plain)
    index = np.where(law == "cpl", table.numbers("ALPHA_CPL"), table.numbers("ALPHA_PL"))
    terms = np.stack([index, np.where(law == "cpl", curvature, 0)])
    listing = ~np.isin(law, ("pl", "cpl"))
    complete = ~np.isnan(terms).any(axis=0) | np.isnan(flux)
    table.require(listing | complete, "MOD_TYPE", "a term of this law is blank. Give it.")
    lists, reference_hz = _flux_lists(table, listing, flux, terms)

    kind = np.char.upper(table.words("COMP_TYPE"))
    table.unsupported(kind == "S", "COMP_TYPE", "a shapelet", flux)
    table.require(np.isin(kind, ("P", "G", "")), "COMP_TYPE", "it is none of P, G and S.")
    size = _size(table, "deg", "MAJOR_DC", "MINOR_DC", "PA_DC")
    table.require((kind != "G") | ~np.isnan(size[0]), "MAJOR_DC", "a Gaussian needs it. Give it.")
    sized = (kind == "P") & (size[:2] > 0).any(axis=0)
    table.note(sized, "the size of a component whose COMP_TYPE is P is ignored")
    size[:, kind == "P"] = 0
    components = replace(table.components(flux, reference_hz, terms, size), lists=lists)
    return _with_fractions(table, components)


def _flux_lists(table: Table, rows: Bool, flux: F64, terms: F64) -> tuple[FluxLists | None, F64]:
    """The lists of some rows, and every row's reference frequency. Updates `flux` and `terms`."""
    found = filter(None, map(_LISTED_FLUX.fullmatch, table.columns)) if rows.any() else ()
    columns = dict(
        sorted(
            (float(catalogue[1]) * 1e6, catalogue[0]) for catalogue in found if float(catalogue[1])
        )
    )
    if rows.any() and not columns:
        table.require(~rows, "MOD_TYPE", "a flux list needs columns such as INT_FLX150.")
    values = np.empty((rows.sum(), len(columns)))
    for place, name in enumerate(columns.values()):
        values[:, place] = table.numbers(name, unit="jy")[rows]
    given, lengths = ~np.isnan(values), np.zeros(table.rows, np.int64)
    lengths[rows] = given.sum(axis=1)
    table.require(
        lengths.cumsum() <= MAX_ENTRIES, "INT_FLX", f"lists exceed {MAX_ENTRIES} entries."
    )
    freq_hz, listed_i = np.broadcast_to(list(columns), given.shape)[given], values[given]

    some, reference_hz = lengths > 0, np.full(table.rows, _MWA_HZ)
    middle = (lengths.cumsum() - lengths + lengths // 2)[some]
    flux[rows], terms[:, rows] = np.nan, 0
    flux[some], reference_hz[some] = listed_i[middle], freq_hz[middle]
    terms[0, lengths == 1] = ASSUMED_INDEX
    table.note(lengths == 1, ONE_LISTED_FLUX)
    if not (several := lengths > 1).any():
        return None, reference_hz
    entries = np.repeat(several, lengths)
    stokes = np.zeros((entries.sum(), 4))
    stokes[:, 0] = listed_i[entries]
    rules = np.where(several, Interpolation.HYPERDRIVE, Interpolation.NONE).astype(np.int64)
    return FluxLists(rules, lengths * several, freq_hz[entries], stokes), reference_hz


def _with_fractions(table: Table, components: Components) -> Components:
    """Add WODEN's polarisation, where it is a fraction of I."""
    flux, fractions = components.stokes[:, 0], []
    for kind in ("LIN", "V"):
        law = np.char.lower(table.words(f"{kind}_MOD_TYPE"))
        own = np.isin(law, ("pl", "cpl", "nan", "p_nan"))
        table.unsupported(own, f"{kind}_MOD_TYPE", "polarised with a spectrum other than I's", flux)
        fraction = np.where(law == "pf", table.numbers(f"{kind}_POL_FRAC"), 0)
        table.require(~np.isnan(fraction), f"{kind}_POL_FRAC", "it is blank. Give it.")
        fractions.append(fraction)
    linear, circular = fractions
    components.stokes[:, 3] = circular * flux
    if (lists := components.lists) and circular.any():
        lists.stokes[:, 3] = circular[lists.owners()] * lists.stokes[:, 0]
    return replace(
        components,
        rotated=linear != 0,
        polarised_fraction=linear,
        rotation_measure=np.nan_to_num(table.numbers("RM")) * (linear != 0),
        polarisation_angle=np.nan_to_num(table.numbers("INTR_POL_ANGLE", unit="rad"))
        * (linear != 0),
    )
