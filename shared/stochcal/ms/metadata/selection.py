"""Everything that is worked out when a Measurement Set is opened."""

from functools import cached_property
from pathlib import Path

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms.layout import RowBlock, Window
from stochcal.ms.metadata import feeds, spectral
from stochcal.ms.metadata import fields as metadata
from stochcal.ms.metadata.centre import PhaseCentre, field_centre, with_beam_offset, with_uv_frame
from stochcal.ms.metadata.frames import AS_J2000
from stochcal.ms.metadata.index import RowIndex, occurrences
from stochcal.ms.metadata.slots import find_slots, scan_numbers, stated_seconds
from stochcal.ms.tables.opening import Table, reading
from stochcal.ms.tables.scan import Scan, distinct, pair_codes, take_census


class Selection:
    """The rows of one field that can be solved, arranged in windows, slots and row blocks."""

    def __init__(self, path: Path, table: Table, field: str | None) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.scan = scan = Scan(path, table)
        with reading(path, "the main table"):
            self._durations = [
                name for name in ("EXPOSURE", "INTERVAL") if name in table.colnames()
            ]
        names, positions, renamed = metadata.read_antennas(path, table)
        census = None
        if field is None:  # Then there must be just one, and a single pass finds out everything.
            census = take_census(scan, int(scan.read("FIELD_ID", np.arange(1))[0]), len(names))
        fields = metadata.read_fields(path, table, list(scan.counts("FIELD_ID")))
        self.field = metadata.choose_field(path, fields, field)
        census = census or take_census(scan, self.field.id, len(names))

        found = spectral.read_descriptions(path, table, sorted(census.pairs))
        skipped = spectral.obstacles(found, census)
        self.descriptions = {key: own for key, own in found.items() if key not in skipped}
        reasons = [f"DATA_DESC_ID {key}: {why}" for key, why in sorted(skipped.items())]
        if not self.descriptions:
            raise MeasurementSetError(f"{path} holds nothing to solve. {'; '.join(reasons)}.")
        for key, reason in zip(sorted(skipped), reasons, strict=True):
            if census.has_baselines(key):
                self.warnings.append(f"Skipping {reason}. Its rows are not calibrated or modelled.")
            else:
                self.notes.append(f"Skipping {reason}.")
        ids = list(self.descriptions)

        self.antenna_ids = census.antennas_of(ids)
        self.stations = tuple(names[row] for row in self.antenna_ids)
        self.positions: F64 = positions[self.antenna_ids]
        self._station_of = np.full(len(names), -1, np.int32)
        self._station_of[self.antenna_ids] = np.arange(len(self.stations))

        self._stated = stated_seconds(scan, self.field.id, ids)
        self.slots = find_slots(scan, self.field.id, ids, census.steps(ids), self._stated)
        self.index = RowIndex(scan, self.field.id, ids, self.slots, census)
        self.slot_scans = scan_numbers(scan, self.index.first_rows(), self.slots, self._stated)
        self.members = spectral.group_windows(list(self.descriptions.values()), census, self.index)
        self._maps = {
            own.id: spectral.channel_map(group[0], own) for group in self.members for own in group
        }
        self.windows = tuple(self._window(group) for group in self.members)
        self.centre = self._find_centre(positions)
        self.phase_centre = self.centre.direction
        self._note_oddities()
        scan.forget()
        if renamed[self.antenna_ids].any():
            self.notes.append(
                "Empty or repeated antenna names were made unique from STATION or the row number."
            )

    @cached_property
    def receivers(self) -> feeds.Receivers:
        """The stations' mounts and feeds."""
        windows = {key: own.spectral_window for key, own in self.descriptions.items()}
        selected = self.field.id, windows, self.antenna_ids, self.slots.times
        found = feeds.read_receivers(self.scan, *selected)
        self.scan.forget()
        return found

    def slots_of(self, window: int) -> Int:
        """Ascending slots that hold rows of a window."""
        return distinct(np.concatenate([self.index.slots_of(d.id) for d in self.members[window]]))

    def row_blocks(self, window: int, slot: int) -> list[RowBlock]:
        """The rows of one window and slot."""
        row_blocks = []
        for own in self.members[window]:
            rows = self.index.rows(own.id, slot)
            if not len(rows):
                continue
            antenna1, antenna2, uvw = self.scan.gather(("ANTENNA1", "ANTENNA2", "UVW"), rows)
            antenna1, antenna2 = self._station_of[antenna1], self._station_of[antenna2]
            uvw = self.centre.turn(uvw.astype(np.float64, copy=False))
            longest = np.nan_to_num(np.abs(uvw[:, 0]) + np.abs(uvw[:, 1])).argmax()
            whole = RowBlock(
                window=window,
                slot=slot,
                time=float(self.slots.times[slot]),
                exposure=self._exposure(rows[longest : longest + 1]),
                rows=rows,
                antenna1=antenna1,
                antenna2=antenna2,
                uvw=uvw,
                freq_hz=own.freq_hz,
                width_hz=own.width_hz,
                channel_map=self._maps[own.id],
            )
            layers = occurrences(pair_codes(antenna1, antenna2, len(self.stations)))
            if layers.any():
                row_blocks += [whole.part(layers == layer) for layer in range(layers.max() + 1)]
            else:
                row_blocks.append(whole)
        return row_blocks

    def _find_centre(self, positions: F64) -> PhaseCentre:
        """`positions` are those of every ANTENNA row."""
        centre = field_centre(self.field)
        if feeds.read_telescope(self.scan) == feeds.PHASED_TO_BEAM:
            centre = with_beam_offset(centre, self.receivers)
        key = self.members[0][0].id
        rows = self.index.rows(key, int(self.index.slots_of(key)[0]))
        centre = with_uv_frame(centre, self.field.frame, self.scan, rows, positions)
        if not centre.obstacle and self.field.frame not in AS_J2000:
            self.notes.append(f"The phase centre was converted from {self.field.frame} to J2000.")
        if centre.uv_angle:
            self.notes.append("UVW refers to another north than J2000's, and is turned as read.")
        if any(centre.shift):
            self.notes.append("A sky model is shifted as the data were, by WSCLEAN_DL and DM.")
        return centre

    def _window(self, group: list[spectral.Description]) -> Window:
        finest = group[0]
        counts = np.sum([self.index.row_block_counts(own.id) for own in group], axis=0)
        basis = finest.feeds or "stokes"
        grid = finest.freq_hz, finest.width_hz
        one_grid = all(self._maps[own.id] is None for own in group)
        return Window(*grid, basis, finest.products, int(counts.max()), one_grid)

    def _exposure(self, row: Int) -> float:
        # Rows may outlast a slot, as averaged baselines do, if the file's durations are credible.
        spacing = self.slots.seconds
        limit = np.inf if 0.5 * spacing < self._stated < 1.5 * spacing else 1.5 * spacing
        for column in self._durations:
            if 0 < (seconds := float(self.scan.read(column, row)[0])) < limit:
                return seconds
        return spacing

    def _note_oddities(self) -> None:
        slots = self.slots
        if abs(self._stated - slots.seconds) > 0.2 * slots.seconds:
            self.notes.append(
                f"INTERVAL says {self._stated:g} s; slots are taken as {slots.seconds:g} s apart."
            )
        if slots.spread > 1e-3 * slots.seconds:
            self.notes.append(f"Time stamps up to {slots.spread:.3g} s apart share a slot.")
        if inferred := [str(key) for key, d in self.descriptions.items() if d.widths_inferred]:
            self.notes.append(
                f"CHAN_WIDTH is unusable for DATA_DESC_ID {', '.join(inferred)}; "
                "widths were inferred."
            )
        for group, window in zip(self.members, self.windows, strict=True):
            listed = ", ".join(str(key) for key in sorted(own.id for own in group))
            if len(group) > 1:
                self.notes.append(
                    f"DATA_DESC_IDs {listed} divide the baselines of one band and are solved "
                    f"together, on a grid of {len(window.freq_hz)} channels."
                )
            if window.row_blocks_per_slot > len(group):
                self.notes.append(
                    f"Some baselines occur more than once in a slot of DATA_DESC_ID {listed}; "
                    "every row is used."
                )
                if len(feeds.feeds_in(self.scan, self.field.id, [own.id for own in group])) > 1:
                    self.warnings.append(
                        "Baselines occur more than once in a slot, and FEED1 has several values. "
                        "All feeds of a station get the same gains and model, which is wrong for "
                        "separate beams; split the set by FEED1."
                    )
