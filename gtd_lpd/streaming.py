"""A log as a sample in memory and a stream of the rest, which workers read for themselves."""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from gtd_lpd import _notes
from gtd_lpd._checks import check_flag
from gtd_lpd.data import Layout, Transitions, episodes
from gtd_lpd.data.batches import Shares
from gtd_lpd.data.episodes import SAMPLE_BYTES, Stream
from gtd_lpd.data.logs.joining import join
from gtd_lpd.data.logs.log import Log
from gtd_lpd.data.logs.options import Reading, ReadOptions
from gtd_lpd.data.logs.sources import Source, open_source
from gtd_lpd.data.marks import MARKS, find_marks
from gtd_lpd.data.provenance import as_sample, keeping
from gtd_lpd.data.read import no_steps, read_whole, to_transitions
from gtd_lpd.data.sample import BatchId, without
from gtd_lpd.data.survey import Survey
from gtd_lpd.rollout.parallel.workers import Workers, check_n_jobs

_CALLER = 4  # the stack level of whoever called evaluate_transitions, past contextlib


@contextmanager
def open_log(
    log: Any, options: ReadOptions, *, n_jobs: int | None, progress: bool, kept: Sequence[str] = ()
) -> Iterator[episodes.Episodes]:
    """Yield the `data` and `more` of a fit, having given the warnings in `data.notes`.

    The columns named in `kept` come with the steps.
    """
    workers, progress = Workers(check_n_jobs(n_jobs)), check_flag("progress", progress)
    reading = Reading.of(options, tuple(kept))
    with ExitStack() as stack:
        if isinstance(log, Transitions):
            if given := [name for name, value in options.items() if value]:
                raise ValueError(f"{given[0]} is for reading a log, and these are Transitions")
            # The user may have mended what the marks showed.
            data = log.with_notes([*(n for n in log.notes if n not in MARKS), *find_marks(log)])
            data, told, more = keeping(data, kept), log.notes, None
        else:
            source = stack.enter_context(open_source(log, reading))
            bar = tqdm(desc="reading", unit="step", unit_scale=True, disable=not _shown(progress))
            stack.enter_context(bar)
            remote = workers if workers.remote and not source.local else None
            told, (data, more) = (), _open(source, remote, bar, stack)
            if more is None:
                bar.close()
        for note in data.notes:
            _notes.note(note, None if note in told else UserWarning)
        yield episodes.Episodes(data, more)


def _shown(progress: bool) -> bool:
    return bool(progress and sys.stderr and sys.stderr.isatty())


def _open(
    source: Source, workers: Workers | None, bar: tqdm, stack: ExitStack
) -> tuple[Transitions, Stream | None]:
    logs: list[Log] = []
    for log in source.logs():
        logs.append(log)
        n_sampled = min(episodes.MAX_BATCH, SAMPLE_BYTES * len(log) // log.n_bytes + 1)
        if not source.in_memory and sum(map(len, logs)) > n_sampled:
            break
    else:
        bar.update(sum(map(len, logs)))
        return read_whole(source, logs), None
    shares = Shares.of(source.settled(join(logs)))
    logs.clear()

    survey = _survey(shares, n_sampled, workers, bar)
    if survey.needs_sorting():
        return _sorted_in_memory(source), None
    if survey.error or survey.census is None:
        raise survey.error or no_steps(source)
    draws, taken = survey.sample(), dict[BatchId, NDArray[Any]]()
    for draw in draws:
        taken[draw.batch] = np.append(taken.get(draw.batch, []), draw.numbers)
    data = Transitions.concatenate([draw.data.with_layouts(*survey.layouts) for draw in draws])
    data = as_sample(data.with_notes(survey.notes.values()), survey.census)
    rest, n_steps = _Rest(shares, survey.layouts, taken), survey.n_steps - len(data)

    def more(reduce: Callable[[Transitions], Any]) -> Iterator[Any]:
        # Closed on exit, so that an error or Ctrl-C in the fit stops the workers too.
        return stack.enter_context(closing(rest.map(reduce, n_steps, workers, bar)))

    return data, more if n_steps else None


def _survey(shares: Shares, n_sampled: int, workers: Workers | None, bar: tqdm) -> Survey:
    tasks, whole = range(len(shares)), Survey()
    if workers is None:
        found: Any = (Survey.of(shares, share, n_sampled, bar.update) for share in tasks)
    else:
        found = workers.map(partial(Survey.of, n_sampled=n_sampled), shares, tasks)
    with closing(found):
        for survey in found:
            bar.update(survey.n_steps if workers else 0)
            whole.add(survey, n_sampled)
            if whole.scattered:
                break
    return whole


def _sorted_in_memory(source: Source) -> Transitions:
    logs = list(source.logs())
    # The rows, their sorted copy and the transitions are held at once.
    size = 3 * sum(log.n_bytes for log in logs) / 2**20
    data = read_whole(source, logs)
    note = (
        f"{source.name}: some episode's rows are not together, so the log was sorted in memory, "
        f"which took about {size:,.0f} MB and no workers. To stream it, save it sorted by episode"
    )
    return data.with_notes([*data.notes, note])


@dataclass(frozen=True)
class _Rest:
    """The episodes that are not in the sample. This is what workers are sent."""

    shares: Shares
    layouts: tuple[Layout, ...]
    taken: Mapping[BatchId, NDArray[Any]]

    def map(
        self, reduce: Any, n_steps: int, workers: Workers | None, bar: tqdm
    ) -> Generator[Any, None, None]:
        """Yield what `reduce` makes of each batch, in the log's order."""
        tasks = range(len(self.shares))
        if workers is None:
            found: Any = (self.reduced(reduce, share) for share in tasks)
        else:
            found = workers.map(_reduce_share, (self, reduce), tasks)
        bar.reset(n_steps)
        bar.set_description("fitting")
        with closing(found), bar:
            for count, result in (pair for share in found for pair in share):
                bar.update(count)
                n_steps -= count
                yield result
        if n_steps:
            raise ValueError(f"{self.shares.source.name} changed while it was being read")

    def reduced(self, reduce: Any, share: int) -> Iterator[tuple[int, Any]]:
        """Yield the number of steps and the result for each of a share's batches."""
        for number, log in enumerate(self.shares.batches(share)):
            data = to_transitions(log, self.shares.source.reading)[0]
            data = data and without(data, self.taken.get((share, number), np.zeros(0)))
            if data:
                yield len(data), reduce(data.with_layouts(*self.layouts))


def _reduce_share(shared: tuple[_Rest, Any], share: int) -> list[tuple[int, Any]]:
    return list(shared[0].reduced(shared[1], share))
