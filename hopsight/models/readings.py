"""An agent's window: its recent readings in one array, with the step in which each arrived.

A set of readings is a whole number with a bit for each age and source. So what is new, and who wants it, are
found by a few operations on numbers, and a block is copied in or out by an index that is made once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..util.arrays import Array
from ..util.memo import Memo
from ..util.tuples import make
from .blocks import NO_READINGS, Block, BlockContents, Entry
from .inputs import MeasuredInputs

NOT_YET = 2**62  # in `arrived`
_SPARE_ROWS = 64


class Reading(NamedTuple):
    """What one sensor read in one step, less its offsets."""

    source: str
    step: int
    data: bytes  # float64, with a row per output and a column per run
    gaps: tuple[int, ...] = ()  # the outputs that are missing, and hold 0


class _Index(NamedTuple):
    """Where some readings stand, counted back from the end of the newest row."""

    values: np.ndarray
    arrived: np.ndarray


class _Fit(NamedTuple):
    """How a block's contents fit the window."""

    known: int  # the set of those whose source is known
    usable: int  # of those that are another agent's, and of the right size
    misfits: int  # how many have the wrong size
    whole: _Index | None  # of the block, if all of it is usable


class Readings:
    """The readings and the inputs of the recent steps, each exactly once.

    Row r of the arrays is of step `origin` + r. Several steps may be begun as one batch, whose readings then
    count as one of each source.
    """

    def __init__(self, own: str, inputs: int, runs: int = 1, measured: tuple[int, ...] = ()) -> None:
        self.values = np.empty((0, 0, runs))  # by step, column and run. NaN is a gap
        self.arrived = np.empty((0, 0), np.int64)  # by step and source
        self.inputs = np.empty((0, inputs, runs))  # less their operating point
        self.measured = MeasuredInputs(measured, runs) if measured else None  # it fills their columns in
        self.origin = 0
        self.step = -1  # the newest
        self.sources: dict[str, int] = {}  # each one's column of `arrived`
        self.columns: dict[str, range] = {}  # and of `values`
        self.depth = 0  # the greatest age at which a reading counts
        self.reach = 0  # no reading has come at a greater age
        self.needed_from = NOT_YET  # a step whose readings are still to be worked on
        self.held = 0
        self.fresh = 0  # those that came in the newest step
        self.open = 0  # those that would count, whether they are held or not
        self.misfits = 0
        self._own = own
        self._input_columns: list[int] = []  # of the sources that have readings too
        self._runs = runs
        self._count = 1  # the steps that were begun last
        self._is_filled = False  # by `put_batch`, which keeps no sets
        self._history = 0  # the greatest age that is kept
        self._seen_before = np.empty(0, np.int64)  # as `last_seen`, in the rows that are gone
        self._renew()

    def arrange(self, sizes: Mapping[str, int], depth: int, history: int) -> Callable[[int], int]:
        """Makes room for these sources and ages, and keeps all. Returns what becomes of a set of readings."""
        for name, size in sizes.items():
            if name in self.columns and len(self.columns[name]) != size:
                self._retire(name)
        added = {name: size for name, size in sizes.items() if size and name not in self.sources}
        if not added and depth <= self.depth and history <= self._history:
            return int
        before = len(self.sources)
        ends = accumulate(added.values(), initial=self.values.shape[1])
        for (name, size), start in zip(added.items(), ends, strict=False):
            self.sources[name] = len(self.sources)
            self.columns[name] = range(start, start + size)
        self.values = _widened(self.values, sum(added.values()), np.nan)
        self.arrived = _widened(self.arrived, len(added), NOT_YET)
        self._seen_before = np.append(self._seen_before, np.full(len(added), -1))
        self.depth = max(depth, self.depth)
        self._history = max(history, self._history)

        def renumbered(bits: int) -> int:
            return sum(1 << bit + bit // before * len(added) for bit in _positions(bits))

        ages = self.open.bit_length() // before if before else min(len(self.values), 1)
        self.held = renumbered(self.held)
        self.fresh = renumbered(self.fresh)
        self.open = (1 << ages * len(self.sources)) - 1
        self._renew()
        return renumbered

    def locate_inputs(self, measured: Mapping[str, tuple[int, ...]]) -> None:
        """The last numbers of each of these sources are those entries of u."""
        places: dict[int, tuple[int, int]] = {}
        self._input_columns = []
        for name, indices in measured.items():
            columns = self.columns[name][-len(indices) :]
            places |= {index: (at, self.sources[name]) for index, at in zip(indices, columns, strict=True)}
            if len(indices) < len(self.columns[name]):
                self._input_columns += columns
        if self.measured is not None:
            self.measured.locate(places)

    def fill_inputs(self, since: int, step: int) -> int:
        """Call it before `inputs` is used for the steps from `since` to `step`.

        It returns the oldest step whose input is new, which is `since` unless a measured one has come late.
        """
        return since if self.measured is None else self.measured.fill(self, since, step)

    def with_measured(self, u: Array) -> Array:
        """The input of a step that has no row, with the last values of those that agents measure."""
        return u if self.measured is None else self.measured.held_in(u)

    def begin(self, step: int, u: bytes, count: int = 1) -> None:
        """Opens the next step, or so many at once. After steps that were skipped, all else is too old."""
        if step != self.step + 1:
            self.held = self.open = 0
        if count != self._count:
            self._count = count
            self._renew()
        self.step = step + count - 1
        if not 0 <= self.step - self.origin < len(self.arrived):
            self._slide(step)
        self._point()
        stride = self._stride
        self.held = (self.held << stride) & self._kept
        self.open = (self.open << stride | self._newest) & self._counting
        self.fresh = 0
        row = step - self.origin
        if u:
            start = row * len(u) // count
            self._input_bytes[start : start + len(u)] = u
        if count > 1:
            self.arrived[row : row + count] = np.arange(step, step + count)[:, None]

    def put_own(self, step: int, numbers: bytes) -> None:
        """The agent's own reading of this step, or of the batch that ends with it."""
        source = self.sources[self._own]
        age = self.step - step
        bit = 1 << age * self._stride + source
        if not bit & self.open & ~self.held:
            if bit & self.open & self._wide:
                self._complete(self._own, age, np.frombuffer(numbers))
            return
        self.held |= bit
        self.fresh |= bit
        if self._count > 1:
            self._recent_values[self._cut(bit)[1].values] = np.frombuffer(numbers)
            return
        row = step - self.origin
        start = row * self._row_bytes + self._own_start
        self._value_bytes[start : start + len(numbers)] = numbers
        self._arrived_items[row * self._stride + source] = self.step
        if age > self.reach:
            self.reach = age

    def put(self, block: Block) -> int:
        """Keeps what is neither held nor too old of other agents' readings, and returns their set."""
        step, contents, numbers = block
        shift = self.step - step
        _, usable, misfits, index = self._fits.get((contents, shift)) or self._fit(contents, shift)
        new = usable & self.open & ~self.held
        again = new != usable and usable & self.open & self.held & self._wide
        if misfits:
            self.misfits += misfits
        if new:
            values = np.frombuffer(numbers)
            places = index
            if places is None or new != usable:
                places, picks = self._parts.get((contents, shift, new)) or self._part(contents, shift, new)
                values = values[picks]
            self._recent_values[places[0]] = values
            self._recent_arrived[places[1]] = self.step
            self.held |= new
            self.fresh |= new
        return new | self._put_again(block, again, index) if again else new

    def put_batch(self, values: Array, ages: np.ndarray) -> None:
        """All the readings of the steps just begun, with the age at which each source's will have come."""
        rows = slice(self.step + 1 - len(values) - self.origin, self.step + 1 - self.origin)
        self._is_filled = True
        self.values[rows] = values
        self.arrived[rows] = np.add.outer(np.arange(rows.start, rows.stop) + self.origin, ages)
        self.reach = max(self.reach, int(ages[ages <= self.depth].max(initial=0)))

    def own_batch(self, count: int) -> Array:
        """The agent's own readings of the steps just begun."""
        columns = self.columns[self._own]
        end = self.step + 1 - self.origin
        return self.values[end - count : end, columns.start : columns.stop]

    def take(self, bits: int) -> Block:
        """A set of readings that are held, as a block."""
        if not bits:
            return NO_READINGS
        contents, index = self._cuts.get(bits) or self._cut(bits)
        return make(Block, (self.step, contents, self._recent_values[index[0]].tobytes()))

    def bits_of(self, sources: frozenset[str]) -> int:
        """The set of these sources' readings, at every age."""
        bits = self.source_bits.get(sources)
        if bits is None:
            newest = sum(1 << self.sources[name] for name in sources if name in self.sources)
            bits = self.source_bits.keep(
                sources, newest and newest * (self._kept // self._newest), len(sources)
            )
        return bits

    def bits_in(self, block: Block) -> int:
        """The set of a block's readings."""
        shift = self.step - block.step
        return (self._fits.get((block.contents, shift)) or self._fit(block.contents, shift)).known

    def holds(self, source: str, step: int) -> bool:
        age = self.step - step
        if source not in self.sources or not 0 <= age <= self.depth:
            return False
        return bool(self.held >> age * self._stride + self.sources[source] & 1)

    def get(self, source: str, step: int) -> Reading | None:
        if not self.holds(source, step):
            return None
        columns = self.columns[source]
        values = self.values[step - self.origin, columns.start : columns.stop]
        data = values.tobytes()
        top_bytes = data[7::8]
        if 0x7F not in top_bytes and 0xFF not in top_bytes:  # so none is NaN
            return Reading(source, step, data)
        gaps = np.isnan(values[:, 0])
        data = np.where(gaps[:, None], 0.0, values).tobytes()
        return None if gaps.all() else Reading(source, step, data, tuple(np.flatnonzero(gaps).tolist()))

    def input(self, step: int) -> Array:
        u: Array = self.inputs[step - self.origin].copy()
        return u

    def sources_that_came(self, steps: range) -> list[list[str]]:
        """For each of these recent steps, the source of every reading that came in it."""
        names = self._names
        if steps.start == self.step and self._count == 1 and not (self._is_filled or self._input_columns):
            return [[names[position % self._stride] for position in _positions(self.fresh)]]
        lists: list[list[str]] = [[] for _ in steps]
        came, sources, _ = self._arrivals()
        within = (came >= steps.start) & (came < steps.stop)
        for row, source in zip((came[within] - steps.start).tolist(), sources[within].tolist(), strict=True):
            lists[row].append(names[source])
        return lists

    def newly_come(self) -> Iterator[tuple[str, int]]:
        """The source and the step of each reading that came in the newest step."""
        for position in _positions(self.fresh):
            age, source = divmod(position, self._stride)
            yield self._names[source], self.step - age

    def has_any(self, source: str, step: int, outputs: int) -> bool:
        """Whether one of the source's first so many numbers is there."""
        return not np.isnan(self.values[step - self.origin, self.columns[source][:outputs], 0]).all()

    def has_no_gaps(self, steps: range) -> bool:
        """Whether in each of these recent steps, it had every number of the step `reach` before."""
        first = steps.start - self.reach - self.origin
        return first >= 0 and not np.isnan(self.values[first : first + steps.stop - steps.start].sum())

    def last_seen(self, steps: range) -> np.ndarray:
        """For each of these recent steps and each source, the step of its newest reading by then, or −1."""
        came, sources, taken = self._arrivals()
        newest = np.tile(self._seen_before, (len(steps) + 1, 1))
        rows = np.clip(-((steps.start - came) // steps.step), 0, len(steps))
        np.maximum.at(newest.reshape(-1), rows * self._stride + sources, taken)
        return np.maximum.accumulate(newest)[:-1]

    def _put_again(self, block: Block, bits: int, whole: _Index | None) -> int:
        """A reading comes again when more of its outputs have come in. Returns the set of those."""
        values = np.frombuffer(block.numbers)
        if whole is not None and not (np.isnan(self._recent_values[whole.values]) > np.isnan(values)).any():
            return 0
        completed = 0
        for (source, age, size), bit, start in self._placed(block.contents, self.step - block.step):
            if bit & bits and self._complete(source, age, values[start : start + size]):
                completed |= bit
        return completed

    def _complete(self, source: str, age: int, values: Array) -> bool:
        """Fills the gaps of a reading that is held. If there were any to fill, it has arrived anew."""
        row = self.step - age - self.origin
        columns = self.columns[source]
        held = self.values[row, columns.start : columns.stop, 0]
        is_new = np.isnan(held) > np.isnan(values)
        if not is_new.any():
            return False
        held[is_new] = values[is_new]
        self.arrived[row, self.sources[source]] = self.step
        self.fresh |= 1 << age * self._stride + self.sources[source]
        self.reach = max(self.reach, age)
        return True

    def _retire(self, source: str) -> None:
        """Its readings are now of another size. Its columns stay, under a name that no agent can have."""
        names = {source: f"{source} {len(self.sources)}"}
        self.sources = {names.get(name, name): index for name, index in self.sources.items()}
        self.columns = {names.get(name, name): columns for name, columns in self.columns.items()}
        self._renew()

    def _arrivals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each reading in the arrays: the step in which it came, its source's number, and its step."""
        rows, sources = self._present(self.step + 1 - self.origin).nonzero()
        return self.arrived[rows, sources], sources, rows.astype(np.int64) + self.origin

    def _present(self, rows: int) -> np.ndarray:
        """Whether each source has a reading in each of the first rows."""
        starts = np.array([columns.start for columns in self.columns.values()], np.intp)
        values = self.values[:rows, :, 0]
        if self._input_columns:  # an input that goes on coming must not hide that a sensor has stopped
            values = values.copy()
            values[:, self._input_columns] = np.nan
        return ~np.isnan(np.fmax.reduceat(values, starts, axis=1))

    def _slide(self, step: int) -> None:
        """Drops the rows that are no longer needed, and makes room up to the newest step."""
        origin = min(step, self.needed_from) - self._history
        dropped = min(origin - self.origin, len(self.arrived)) if len(self.arrived) else 0
        if dropped > 0:
            taken = np.arange(self.origin, self.origin + dropped)[:, None]
            seen = np.where(self._present(dropped), taken, -1).max(axis=0)
            self._seen_before = np.maximum(self._seen_before, seen)
        elif len(self.arrived):
            origin = self.origin
            dropped = 0
        rows = max(self.step + 1 - origin + max(_SPARE_ROWS // self._runs, 2), len(self.arrived))
        self.values = _moved_up(self.values, dropped, rows, np.nan)
        self.arrived = _moved_up(self.arrived, dropped, rows, NOT_YET)
        self.inputs = _moved_up(self.inputs, dropped, rows, 0.0)
        self.origin = origin
        self._flatten()

    def _renew(self) -> None:
        """After a change of the sources, the ages, or the steps in a batch."""
        self._stride = stride = len(self.sources)
        self._names = list(self.sources)
        self._newest = (1 << stride) - 1
        self._counting = (1 << stride * (self.depth + 1)) - 1
        self._kept = (1 << stride * (self._history + 1)) - 1
        self._row_size = self.values.shape[1] * self._runs
        self._row_bytes = 8 * self._row_size
        self._own_start = 8 * self._runs * self.columns.get(self._own, range(0)).start
        self._fits: Memo[tuple[BlockContents, int], _Fit] = Memo()
        self._parts: Memo[tuple[BlockContents, int, int], tuple[_Index, np.ndarray]] = Memo()
        self._cuts: Memo[int, tuple[BlockContents, _Index]] = Memo()
        self.source_bits: Memo[frozenset[str], int] = Memo()  # what `bits_of` has given
        # The readings whose outputs may come one by one. Only a live source gives those, in single steps.
        wide = [name for name, columns in self.columns.items() if len(columns) > 1]
        self._wide = self.bits_of(frozenset(wide)) if self._count == self._runs == 1 else 0
        self._flatten()
        self._point()

    def _flatten(self) -> None:
        self._flat_values = self.values.reshape(-1)
        self._flat_arrived = self.arrived.reshape(-1)
        # Writing through these takes a fraction of the time that NumPy needs.
        self._value_bytes = self._flat_values.view(np.uint8).data
        self._input_bytes = self.inputs.reshape(-1).view(np.uint8).data
        self._arrived_items = self._flat_arrived.data

    def _point(self) -> None:
        rows = self.step + 1 - self.origin
        self._recent_values = self._flat_values[: rows * self._row_size]
        self._recent_arrived = self._flat_arrived[: rows * self._stride]

    def _placed(self, contents: BlockContents, shift: int) -> Iterator[tuple[Entry, int, int]]:
        """The entries of known sources and kept ages, each with its bit and its start in the block."""
        for (source, age, size), start in zip(contents.entries, contents.starts, strict=True):
            age += shift
            if source in self.sources and 0 <= age <= self._history:
                yield Entry(source, age, size), 1 << age * self._stride + self.sources[source], start

    def _fit(self, contents: BlockContents, shift: int) -> _Fit:
        known = 0
        usable = 0
        misfits = 0
        entries = []
        for entry, bit, _ in self._placed(contents, shift):
            known |= bit
            if entry.source == self._own:
                continue
            if entry.size != self._count * len(self.columns[entry.source]):
                misfits += 1
            elif entry.age <= self.depth and not (entry.age and self._count > 1):
                usable |= bit
                entries.append(entry)
                self.reach = max(self.reach, entry.age)
        index = self._index(entries) if len(entries) == len(contents.entries) else None
        return self._fits.keep((contents, shift), _Fit(known, usable, misfits, index), self._weight(contents))

    def _part(self, contents: BlockContents, shift: int, bits: int) -> tuple[_Index, np.ndarray]:
        """The index of some of a block's readings, and where their numbers stand in it."""
        runs = self._runs
        chosen = [(entry, start) for entry, bit, start in self._placed(contents, shift) if bit & bits]
        picks = np.concatenate([np.arange(runs * start, runs * (start + e.size)) for e, start in chosen])
        index = self._index([entry for entry, _ in chosen])
        return self._parts.keep((contents, shift, bits), (index, picks), self._weight(contents))

    def _cut(self, bits: int) -> tuple[BlockContents, _Index]:
        names = self._names
        places = [divmod(position, self._stride) for position in _positions(bits)]
        entries = [Entry(names[s], age, self._count * len(self.columns[names[s]])) for age, s in places]
        contents = BlockContents(entries)
        return self._cuts.keep(bits, (contents, self._index(entries)), self._weight(contents))

    def _index(self, entries: list[Entry]) -> _Index:
        """In a batch, an entry's numbers go step by step, and their arrival is noted already."""
        width = self.values.shape[1]
        if self._count > 1:
            back = width * np.arange(-self._count, 0)
            parts = [np.add.outer(back, self.columns[entry.source]).ravel() for entry in entries]
            return _Index(np.concatenate([np.empty(0, np.intp), *parts]), np.empty(0, np.intp))
        places = [column - width * (age + 1) for name, age, _ in entries for column in self.columns[name]]
        arrived = [self.sources[name] - self._stride * (age + 1) for name, age, _ in entries]
        values = np.array(places, np.intp)
        if self._runs > 1:
            values = np.add.outer(values * self._runs, np.arange(self._runs)).ravel()
        return _Index(values, np.array(arrived, np.intp))

    def _weight(self, contents: BlockContents) -> int:
        return len(contents.entries) + contents.size * self._runs // 16


def values_of(readings: list[Reading], runs: int) -> Array:
    """The readings' values, stacked, with one column per run."""
    data = b"".join([reading.data for reading in readings])
    return np.ndarray((len(data) // (8 * runs), runs), float, data)


def _positions(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def _widened(array: np.ndarray, columns: int, blank: float) -> np.ndarray:
    added = np.full((len(array), columns, *array.shape[2:]), blank, array.dtype)
    return np.concatenate([array, added], axis=1)


def _moved_up(array: np.ndarray, dropped: int, rows: int, blank: float) -> np.ndarray:
    moved = array if rows == len(array) else np.empty((rows, *array.shape[1:]), array.dtype)
    kept = len(array) - dropped
    moved[:kept] = array[dropped:]
    moved[kept:] = blank
    return moved
