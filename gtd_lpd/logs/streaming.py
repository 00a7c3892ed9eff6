"""A log as `Episodes`: held whole if it is short, and otherwise read twice, batch by batch.

The first pass surveys the log: it checks the rows, finds their layouts and draws a sample of
episodes. The second is `Episodes.more`, which applies a function to all the other episodes.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._checks import check_flag
from gtd_lpd._notes import note
from gtd_lpd._progress import counting
from gtd_lpd.data import episodes
from gtd_lpd.data.description import Census
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.transitions import Transitions, as_sample, keeping
from gtd_lpd.logs.batches import Shares
from gtd_lpd.logs.marks import MARKS, find_marks
from gtd_lpd.logs.options import Reading, ReadOptions
from gtd_lpd.logs.raw import RawLog, join
from gtd_lpd.logs.read import no_steps, read_whole
from gtd_lpd.logs.sources import LogSource, open_source
from gtd_lpd.logs.steps.build import to_transitions
from gtd_lpd.logs.steps.order import label_ends, marked_ends
from gtd_lpd.rollout.workers import Workers, check_n_jobs

_BatchId = tuple[int, int]  # the share, and the batch in it
_LARGE_SHARE = 0.04  # of the sample; a shorter episode has too few states to be missed


@contextmanager
def open_log(
    log: Any, options: ReadOptions, *, n_jobs: int | None, progress: bool, kept: Sequence[str] = ()
) -> Iterator[Episodes]:
    """Yield a log's episodes, having made a `note` of each remark in `held.notes`.

    The columns named in `kept` come with the steps.
    """
    workers, progress = Workers(check_n_jobs(n_jobs)), check_flag("progress", progress)
    reading = Reading.of(options, tuple(kept))
    with ExitStack() as stack:
        if isinstance(log, Transitions):
            if given := [name for name, value in options.items() if value]:
                raise ValueError(f"{given[0]} is for reading a log, and these are Transitions")
            # The user may have mended what the marks showed.
            held = log.with_notes([*(n for n in log.notes if n not in MARKS), *find_marks(log)])
            found, told = Episodes(keeping(held, kept)), log.notes
        else:
            source = stack.enter_context(open_source(log, reading))
            bar = stack.enter_context(counting("reading", None, wanted=progress))
            found, told = _read(source, workers, bar, stack), ()
            if found.more is None:
                bar.close()
        for text in found.held.notes:
            note(text, None if text in told else UserWarning)
        yield found


def _read(source: LogSource, workers: Workers, bar: Any, stack: ExitStack) -> Episodes:
    """Read on until the log ends, or proves longer than a sample may be."""
    logs: list[RawLog] = []
    for log in source.logs():
        logs.append(log)
        n_sampled = min(episodes.MAX_BATCH, episodes.SAMPLE_BYTES * len(log) // log.n_bytes + 1)
        if not source.in_memory and sum(map(len, logs)) > n_sampled:
            break
    else:
        bar.update(sum(map(len, logs)))
        return Episodes(read_whole(source, logs))
    shares = Shares.of(source.settled(join(logs)))
    logs.clear()

    survey = _survey(shares, n_sampled, workers, bar)
    if survey.needs_sorting():
        return Episodes(_sorted_in_memory(source))
    if survey.error or survey.census is None:
        raise survey.error or no_steps(source)
    held = Transitions.concatenate([d.data.with_layouts(*survey.layouts) for d in survey.draws])
    held = as_sample(held.with_notes(survey.notes.values()), survey.census)
    taken = {draw.batch: draw.numbers for draw in survey.draws}
    layouts, n_left = survey.layouts, survey.census.n_steps - len(held)

    def rest(reduce: Callable[[Transitions], Any]) -> Generator[Any, None, None]:
        job = partial(_reduce_share, reduce, layouts, taken)
        bar.reset(n_left)
        bar.set_description("fitting")
        with bar:
            n_steps = yield from shares.run(job, workers, bar)
        if n_steps != n_left:
            raise ValueError(f"{source.name} changed while it was being read")

    def more(reduce: Callable[[Transitions], Any]) -> Iterator[Any]:
        # Closed on exit, so that an error or Ctrl-C in the fit stops the workers too.
        return stack.enter_context(closing(rest(reduce)))

    return Episodes(held, more if n_left else None)


def _survey(shares: Shares, n_sampled: int, workers: Workers, bar: Any) -> _Survey:
    whole = _Survey()
    with closing(shares.run(partial(_survey_share, n_sampled), workers, bar)) as surveys:
        for survey in surveys:
            whole.add(survey, n_sampled)
            if whole.scattered:
                break
    return whole


def _survey_share(n_sampled: int, shares: Shares, share: int) -> Iterator[tuple[int, _Survey]]:
    """The first pass: yield a survey of each batch, and then the share's part of the sample."""
    reading, quota = shares.source.reading, n_sampled * shares.fraction(share)
    draws, error = list[_Draw](), None
    for number, log in enumerate(shares.batches(share)):
        survey = _Survey.of_rows(log, reading)
        # After a fault, it only remains to see whether rows out of order caused it.
        if not (survey.scattered or error) and (data := survey.check_steps(log, reading)):
            draws = _lowest([*draws, _Draw.of((share, number), data)], quota)
            del data  # or two batches would be in memory at once
        error = error or survey.error
        yield survey.census.n_steps if survey.census else 0, survey
        if survey.scattered:
            return
    yield 0, _Survey(draws=draws)


def _reduce_share(
    reduce: Callable[[Transitions], Any],
    layouts: tuple[Layout, ...],
    taken: Mapping[_BatchId, NDArray[Any]],
    shares: Shares,
    share: int,
) -> Iterator[tuple[int, Any]]:
    """The second pass: yield what `reduce` makes of each batch, less the episodes `taken`."""
    for number, log in enumerate(shares.batches(share)):
        data = to_transitions(log, shares.source.reading)[0]
        data = data and _without(data, taken.get((share, number), np.zeros(0)))
        if data:
            yield len(data), reduce(data.with_layouts(*layouts))


def _sorted_in_memory(source: LogSource) -> Transitions:
    logs = list(source.logs())
    # The rows, their sorted copy and the transitions are held at once.
    size = 3 * sum(log.n_bytes for log in logs) / 2**20
    data = read_whole(source, logs)
    text = (
        f"{source.name}: some episode's rows are not together, so the log was sorted in memory, "
        f"which took about {size:,.0f} MB and no workers. To stream it, save it sorted by episode"
    )
    return data.with_notes([*data.notes, text])


@dataclass
class _Survey:
    """What some batches of a log hold.

    Attributes
    ----------
    draws
        The sample, in the log's order.
    layouts
        Of the observations and the actions, fit for every batch.
    labels
        A hash of the label of each run of rows. If one repeats, the episodes are interleaved.
    scattered
        Whether one batch alone shows that the rows must be sorted.
    error
        The first fault in the episodes. It may come only from the rows being out of order.
    """

    notes: dict[str, str] = field(default_factory=dict)
    draws: list[_Draw] = field(default_factory=list)
    layouts: tuple[Layout, ...] = ()
    census: Census | None = None
    labels: list[NDArray[Any]] = field(default_factory=list)
    scattered: bool = False
    error: ValueError | None = None

    @classmethod
    def of_rows(cls, log: RawLog, reading: Reading) -> _Survey:
        """Begin the survey of one batch, with what shows the order of its rows."""
        survey = cls()
        if reading.one_step:
            return survey
        if "episode" in log.fields:
            labels = list(map(str, log.fields["episode"][label_ends(log)].tolist()))
            # Python's own hash differs between workers.
            digests = (hashlib.blake2b(label.encode(), digest_size=8).digest() for label in labels)
            survey.labels = [np.frombuffer(b"".join(digests), np.uint64)]
            survey.scattered = len(set(labels)) < len(labels)
        elif "timestamp" in log.fields:
            times = flat(log.fields["timestamp"])
            falls = (times[1:] < times[:-1]).all(axis=1)
            survey.scattered = bool((falls & ~marked_ends(log)[:-1]).any())
        return survey

    def check_steps(self, log: RawLog, reading: Reading) -> Transitions | None:
        """Finish the survey of one batch, and return its steps, if it has any and no fault."""
        try:
            data, self.notes = to_transitions(log, reading)
            if data:
                self.layouts, self.census = (data.layout, data.action_layout), Census.of(data)
                self.notes |= {text: text for text in find_marks(data)}
        except ValueError as error:
            data, self.error = None, error
        return data

    def add(self, later: _Survey, n_sampled: int) -> None:
        """Take in the survey of later rows, keeping a sample of this many steps."""
        both = self.census and later.census and self.census + later.census
        self.census = both or self.census or later.census
        self.notes = self.notes | {k: v for k, v in later.notes.items() if k not in self.notes}
        if later.draws:
            self.draws = _lowest([*self.draws, *later.draws], n_sampled)
        pairs = zip(self.layouts, later.layouts, strict=False)
        self.layouts = tuple(map(_widest, pairs)) or self.layouts or later.layouts
        self.labels += later.labels
        self.scattered |= later.scattered
        self.error = self.error or later.error

    def needs_sorting(self) -> bool:
        """Say whether the rows of some episode are apart, in one batch or in several."""
        hashes = np.sort(np.concatenate(self.labels or [np.zeros(0)]))
        return self.scattered or bool((hashes[1:] == hashes[:-1]).any())


def _widest(layouts: Sequence[Layout]) -> Layout:
    """Return a layout for two batches, of which one may happen to hold only whole numbers."""
    first, second = layouts
    dtype, discrete = np.result_type(first.dtype, second.dtype), first.discrete & second.discrete
    return replace(first, dtype=dtype, discrete=discrete).united([second])


@dataclass(frozen=True)
class _Draw:
    """Some of one batch's episodes.

    Attributes
    ----------
    numbers, keys, lengths : (episodes,) arrays
        Each episode's place in the batch, its random key and its number of steps.
    """

    batch: _BatchId
    data: Transitions
    numbers: NDArray[Any]
    keys: NDArray[Any]
    lengths: NDArray[Any]

    @classmethod
    def of(cls, batch: _BatchId, data: Transitions) -> _Draw:
        """Take all of a batch's episodes."""
        lengths = np.diff(np.flatnonzero(data.first), append=len(data))
        keys = np.random.default_rng(batch).random(len(lengths))
        return cls(batch, data, np.arange(len(lengths)), keys, lengths)

    def only(self, chosen: NDArray[np.bool_]) -> _Draw:
        """Keep the chosen episodes."""
        if chosen.all():
            return self
        data = self.data[np.repeat(chosen, self.lengths)]
        return _Draw(
            self.batch, data, self.numbers[chosen], self.keys[chosen], self.lengths[chosen]
        )


def _lowest(draws: Sequence[_Draw], n_steps: float) -> list[_Draw]:
    """Keep the episodes with the lowest keys that fit in this many steps, and at least one.

    Keys take no heed of length, so the longest is kept too if the sample has nothing like it.
    """
    keys = np.concatenate([draw.keys for draw in draws])
    lengths = np.concatenate([draw.lengths for draw in draws])
    order, longest = np.argsort(keys), lengths.argmax()
    count = max(int(np.searchsorted(np.cumsum(lengths[order]), n_steps, side="right")), 1)
    kept = keys <= keys[order[count - 1]]
    kept[longest] |= lengths[longest] > max(2 * lengths[kept].max(), _LARGE_SHARE * n_steps)
    parts = np.split(kept, np.cumsum([len(draw.keys) for draw in draws])[:-1])
    return [draw.only(part) for draw, part in zip(draws, parts, strict=True) if part.any()]


def _without(data: Transitions, numbers: NDArray[Any]) -> Transitions | None:
    """Return a batch without these episodes, if any are left."""
    kept = ~np.isin(np.cumsum(data.first) - 1, numbers)
    return data if kept.all() else data[kept] if kept.any() else None
