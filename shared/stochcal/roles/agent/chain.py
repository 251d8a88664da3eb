"""An agent's answers to the queries of a centre that solves a chain of terms."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F32, F64, Int
from stochcal.chain import noise
from stochcal.chain.cost import Block
from stochcal.chain.diagonals import DiagonalChain, window_chain
from stochcal.chain.evaluation import GeneralChain, WindowTerm
from stochcal.config import Settings
from stochcal.protocol.chain import SCORE_GROUPS, ChainAnswer, ChainQuery
from stochcal.terms.matrices import power
from stochcal.terms.term import Chain, product
from stochcal.util.thread_pool import Pool
from stochcal.visibilities.batches import BatchLoader
from stochcal.visibilities.hold_out import groups_of, held_out
from stochcal.visibilities.model import ChannelBlock
from stochcal.visibilities.samples import ChannelAxis, Samples, WindowSamples
from stochcal.visibilities.writer import Gains, write_slots

Result = TypeVar("Result")

_NOISE_SAMPLES = 2000  # for each channel, in as many slots as that takes


@dataclass(frozen=True)
class _Part:
    """Some samples, with the chain and the noise on their channels."""

    window: WindowSamples
    samples: Samples
    terms: list[WindowTerm]
    chain: DiagonalChain | GeneralChain
    precision: F32  # (channel, 4) 1 / (ν σ²)

    @property
    def block(self) -> Block:
        return self.samples.block

    @property
    def place(self) -> tuple[Any, int, Int]:
        """What decides which of its samples are held out."""
        axis = self.samples.axis
        channels = axis.edges[0] + np.arange(len(axis.channels))
        return self.window.loader.model.layout, self.samples.slot, channels

    def residuals(self) -> F32:
        return GeneralChain(self.terms).residuals(self.samples.time, self.block)


class ChainWorker:
    """The windows of one job. Threads share out the row blocks, which are added up in order."""

    def __init__(
        self,
        loaders: Sequence[BatchLoader],
        settings: Settings,
        pool: Pool,
        towards: int | None,
        cell_slots: int,
    ) -> None:
        """`towards` is the direction that the output is corrected for. See `Plan.cell_slots`."""
        self._loaders, self._settings, self._pool, self._towards = loaders, settings, pool, towards
        self._offsets = np.cumsum([0, *(len(loader.model.spectrum.freq_hz) for loader in loaders)])
        self._windows = [WindowSamples(loader, pool, cell_slots) for loader in loaders]
        self._compresses = cell_slots > 0

    def answer(self, query: ChainQuery) -> ChainAnswer:
        """See `protocol.chain.Task`."""
        tasks = {
            "coverage": self._coverage,
            "noise": self._noise,
            "gradient": self._derivatives,
            "curvature": self._derivatives,
            "search": self._search,
            "score": self._score,
            "write": self._write,
        }
        return tasks[query.task](query)

    def _batches(self, query: ChainQuery, index: int) -> Iterator[list[_Part]]:
        """The parts of a window that are asked about, as many at a time as are in memory."""
        window, (offset, end) = self._windows[index], self._offsets[index : index + 2]
        model, spans = window.loader.model, (query.loaded, query.used)
        groups: Iterable[list[Samples]] = window.observed(*spans)
        if query.grid and self._compresses:
            groups = window.compressed(*spans, query.grid.starts, query.grid.cells[offset:end])
        axis = None
        for group in filter(None, groups):
            if group[0].axis is not axis:
                axis = group[0].axis
                channels, where = offset + axis.channels, (axis.freq_hz, model.spectrum.feeds)
                terms = [
                    WindowTerm(term.on_channels(channels), *where, at in query.wanted)
                    for at, term in enumerate(query.chain)
                ]
                chain = window_chain(terms, model.summands) if query.wanted else GeneralChain(terms)
                scale = query.scale[channels] if len(query.scale) else query.scale
                precision = np.nan_to_num(1 / scale).astype(np.float32)
            yield [_Part(window, samples, terms, chain, precision) for samples in group]

    def _each(
        self,
        query: ChainQuery,
        task: Callable[[_Part], Result],
        add: Callable[[_Part, Result], None],
    ) -> None:
        def run(part: _Part) -> Result:
            return task(_without_held_out(part) if query.hold_out else part)

        for window, loader in enumerate(self._loaders):
            groups: Iterable[list[_Part]] = self._batches(query, window)
            if loader.keeps_all:  # In order of time, a slow term's matrices serve many slots.
                every = (part for parts in groups for part in parts)
                groups = [sorted(every, key=lambda part: part.samples.time)]
            for parts in groups:
                self._pool.fold(run, parts, add)

    def _coverage(self, query: ChainQuery) -> ChainAnswer:
        layout, (slots,) = self._loaders[0].model.layout, query.chain
        baselines, by_slot = np.zeros((layout.stations,) * 2), np.zeros(len(slots.values))

        def add(part: _Part, seen: Int) -> None:
            np.add.at(baselines, layout.ends(), seen)
            by_slot[slots.time_cell(part.samples.time)] += seen.sum()

        def count(part: _Part) -> Int:
            seen = part.block.weights.any(2).sum(1)
            return np.asarray(seen if part.samples.seen is None else part.samples.seen * (seen > 0))

        self._each(query, count, add)
        tally: Counter[str] = Counter()
        for window in self._windows:
            tally.update(window.tally)
            tally["visibilities"] += window.tally.total() // len(window.loader.model.products)
        return ChainAnswer((baselines + baselines.T, by_slot), tally=dict(tally))

    def _derivatives(self, query: ChainQuery) -> ChainAnswer:
        curved = query.task == "curvature"
        indices = [*query.wanted] * (1 + curved)

        def differentiate(part: _Part) -> tuple[float, list[F32]]:
            return part.chain.derivatives(part.samples.time, part.block, part.precision, curved)

        costs, sums = [], [np.zeros_like(query.chain[index].values) for index in indices]

        def add(part: _Part, found: tuple[float, list[F32]]) -> None:
            costs.append(found[0])
            for index, summed, values in zip(indices, sums, found[1], strict=True):
                cell = query.chain[index].time_cell(part.samples.time)
                summed[cell, part.terms[index].where] += values

        self._each(query, differentiate, add)
        return ChainAnswer(tuple(sums), sum(costs, 0.0))

    def _search(self, query: ChainQuery) -> ChainAnswer:
        (index,) = query.wanted
        term = query.chain[index]
        tables: dict[ChannelAxis, NDArray[np.complex64]] = {}

        def correlate(part: _Part) -> NDArray[np.complex64]:
            found = part.chain.correlation(part.samples.time, part.block, part.precision, index)
            key = part.samples.axis
            if (table := tables.get(key)) is None:
                # A value that turns the phase within a run of channels would not have left a signal
                # in it. Were it to score, the runs would have aliases that the channels do not.
                turns = np.outer(key.across(term.type.dispersion(key.window_hz)), query.trials)
                coherence = np.sinc(np.minimum(np.abs(turns) / (2 * np.pi), 1))
                angles = np.outer(part.terms[index].rate, query.trials)
                table = (coherence * np.exp(-1j * angles)).astype(np.complex64)
                tables.clear()
                tables[key] = table
            return np.asarray(found.reshape(len(table), -1).T @ table)

        times, stations, trials = len(term.values), term.values.shape[-1], len(query.trials)
        scores = np.zeros((times, term.values[0, 0].size, trials), np.complex64)

        def add(part: _Part, found: NDArray[np.complex64]) -> None:
            scores[term.time_cell(part.samples.time)] += found

        self._each(query, correlate, add)
        return ChainAnswer((scores.reshape(times, -1, stations, trials),))

    def _noise(self, query: ChainQuery) -> ChainAnswer:
        variance, sums = np.full((self._offsets[-1], 4), np.nan), np.zeros(3)
        for window, loader in enumerate(self._loaders):
            layout, left = loader.model.layout, len(loader.ranges)
            slots = -(-2 * _NOISE_SAMPLES // layout.stations**2)
            for parts in self._batches(query, window):
                axis = parts[0].samples.axis
                channels = slice(*(self._offsets[window] + axis.edges[[0, -1]]))
                if np.isfinite(variance[channels]).any():
                    continue
                fullest = sorted(
                    parts, key=lambda part: -np.count_nonzero(part.block.weights[:, 0])
                )
                chosen = (part for part in fullest if part.block.weights.any())
                if parts := [part for part, _ in zip(chosen, range(slots), strict=False)]:
                    found, own = self._noise_of(query, parts)
                    variance[channels], sums, left = axis.by_channel(found), sums + own, left - 1
                if not left:
                    break
        return ChainAnswer((variance, sums))

    def _noise_of(self, query: ChainQuery, parts: list[_Part]) -> tuple[F64, F64]:
        def measure(part: _Part) -> tuple[F32, F64]:
            part = _without_held_out(part) if query.hold_out else part
            block, residuals = part.block, part.residuals()
            squares = np.where(block.weights > 0, _power(block.weights, residuals), np.nan)
            # Amplitudes, so that interference does not decide the ratio.
            sizes = [
                np.sqrt(_power(block.weights, samples)).sum(dtype=float)
                for samples in (block.data, block.data - residuals)
            ]
            count = np.count_nonzero(block.weights)
            return np.moveaxis(squares, 0, 2).reshape(*squares.shape[1:3], -1), np.array(
                [*sizes, count]
            )

        squares, sizes = zip(*self._pool.map(measure, parts), strict=True)
        data, model, count = np.sum(sizes, axis=0)
        layout, stacked = parts[0].window.loader.model.layout, np.stack(squares, 2)
        p, q = (end.ravel() for end in layout.ends())
        seen = np.isfinite(stacked).any((0, 1, 2))
        stations = len(np.union1d(p[seen], q[seen]))
        flat = stacked.reshape(*stacked.shape[:2], -1)
        variance = noise.channel_variance(flat, (data / max(count, 1)) ** 2, stations)
        ratio = 2 * np.log(data / model) if data > 0 and model > 0 else 0.0
        return variance, np.array([1, noise.worst_station(stacked[:, ::3], p, q), ratio])

    def _score(self, query: ChainQuery) -> ChainAnswer:
        def score(part: _Part) -> tuple[F64, F64]:
            held = held_out(*part.place)
            vectors, lanes = np.nonzero(held.any((1, 2)))

            def baselines(values: NDArray[Any]) -> NDArray[Any]:
                """Those with samples that are held out, as the first axis and without lanes."""
                return np.asarray(values[vectors, ..., lanes])

            data, residuals = (
                np.ascontiguousarray(baselines(samples)).view(np.complex64)[..., 0]
                for samples in (part.block.data, part.residuals())
            )
            every = baselines(part.block.weights)
            weights, squares = every * baselines(held), power(residuals)
            costs = np.log1p(weights * part.precision * squares)
            groups = baselines(groups_of(*part.place, SCORE_GROUPS))
            by_group = np.bincount(
                np.broadcast_to(groups, costs.shape).ravel(), costs.ravel(), SCORE_GROUPS
            )
            # Neighbouring channels share all that a better fit could take out, but not their noise.
            every = every * part.precision
            both = np.minimum(every[:, 1:], every[:, :-1])
            differences = np.log1p(both * power(np.diff(residuals, axis=1)) / 2).sum(dtype=float)
            floor = (
                differences
                * np.count_nonzero((weights > 0) & (every > 0))
                / max(np.count_nonzero(both), 1)
            )
            powers = [(weights * samples).sum(dtype=float) for samples in (squares, power(data))]
            return by_group.astype(float), np.array([*powers, floor])

        groups, sums = np.zeros(SCORE_GROUPS), np.zeros(3)

        def add(_: _Part, found: tuple[F64, F64]) -> None:
            groups[:], sums[:] = groups + found[0], sums + found[1]

        self._each(replace(query, hold_out=False), score, add)
        return ChainAnswer((groups, sums))

    def _write(self, query: ChainQuery) -> ChainAnswer:
        tally: Counter[str] = Counter()
        for loader, offset in zip(self._loaders, self._offsets.tolist(), strict=False):
            loader.begin(*query.loaded)
            tally.update(self._write_window(loader, offset, query.chain))
        for ms in {loader.model.ms: None for loader in self._loaders}:
            ms.flush()
        return ChainAnswer(tally=dict(tally))

    def _write_window(self, loader: BatchLoader, offset: int, chain: Chain) -> Counter[str]:
        spectrum = loader.model.spectrum
        subtract = np.array([direction.subtract for direction in loader.model.directions])

        def gains_for(block: ChannelBlock, _: Int) -> tuple[Gains, Int]:
            first, last = block.first, block.first + int(block.places.max()) + 1
            factors = []
            for term in chain:  # as `apply` forms their product, with NaN for what is bad
                cells = term.channel_cells[offset + first : offset + last]
                values = term.values[term.time_cell(block.row_block.time)][cells]
                factors.append((term.kind, term.type.natural(values)))
            jones = product(factors, spectrum.freq_hz[first:last], spectrum.feeds).swapaxes(1, 2)
            jones = np.broadcast_to(jones, (len(jones), len(subtract), *jones.shape[2:]))
            gains = Gains.of(jones, subtract)
            if self._towards is not None:
                gains = gains.towards(np.ascontiguousarray(jones[:, self._towards]))
            return gains, block.places

        return write_slots(loader, self._settings, self._pool, gains_for)


def _without_held_out(part: _Part) -> _Part:
    weights = part.block.weights * ~held_out(*part.place)
    return replace(part, samples=part.samples._replace(block=part.block._replace(weights=weights)))


def _power(weights: F32, values: F32) -> F32:
    """w |value|², for values with an axis of real and imaginary parts."""
    return np.asarray(weights * (values[..., 0, :] ** 2 + values[..., 1, :] ** 2))
