"""Cutting a long log into batches of whole episodes, and sharing those out among workers."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from gtd_lpd.logs.parts import LogPart
from gtd_lpd.logs.raw import RawLog, join
from gtd_lpd.logs.sources import LogSource
from gtd_lpd.logs.steps.ends import episode_starts
from gtd_lpd.rollout.workers import Workers

# Goes through one share, and yields its results, each with the number of steps that it took in.
Job = Callable[["Shares", int], Iterator[tuple[int, Any]]]

# A batch ends with the episode that passes either of these, which bounds a worker's memory.
BATCH_ROWS = 100_000
_BATCH_BYTES = 2**26
_SHARE_ROWS = 200_000  # a worker reads on into the next share, which is wasted on a small one


@dataclass(frozen=True)
class Shares:
    """A source's parts in groups, one for each task.

    An episode may run from one share into the next. So each task leaves the rows up to the first
    episode that begins inside its share, after its first row, to the task before.
    """

    source: LogSource
    groups: Sequence[Sequence[LogPart]]

    @classmethod
    def of(cls, source: LogSource) -> Shares:
        """Group the parts by their sizes alone, so that the number of workers changes nothing."""
        groups, size = list[list[LogPart]](), _SHARE_ROWS
        for part in source.parts:
            if size >= _SHARE_ROWS:
                groups.append([])
                size = 0
            groups[-1].append(part)
            size += part.size
        return cls(source, groups)

    def __len__(self) -> int:
        return len(self.groups)

    def run(self, job: Job, workers: Workers, bar: Any) -> Generator[Any, None, int]:
        """Yield a job's results for every share, in the log's order. Return the number of steps."""
        tasks, total = range(len(self)), 0
        if workers.remote and not self.source.local:
            found = workers.map(_in_worker, (job, self), tasks)
        else:
            found = (job(self, share) for share in tasks)
        with closing(found):
            for n_steps, result in chain.from_iterable(found):
                bar.update(n_steps)
                total += n_steps
                yield result
        return total

    def fraction(self, share: int) -> float:
        """Return roughly how much of the log a share holds."""
        return sum(p.size for p in self.groups[share]) / sum(p.size for p in self.source.parts)

    def batches(self, share: int) -> Iterator[RawLog]:
        """Yield the rows of a share's episodes. A batch is longer only if its episode is."""
        held: list[RawLog] = []
        begun = share == 0
        for own, log, starts in self._chunks(share):
            if not begun:
                if not own:
                    return
                if not len(starts):
                    continue
                begun, log, starts = True, log[starts[0] :], starts[1:] - starts[0]
            rows, n_bytes = (sum(map(f, (*held, log))) for f in (len, lambda x: x.n_bytes))
            if len(starts) and (not own or rows >= BATCH_ROWS or n_bytes >= _BATCH_BYTES):
                cut = int(starts[-1 if own else 0])
                batch, held = join([*held, log[:cut]] if cut else held), [log[cut:]]
                _note_reset(batch, held[0])
                yield batch
                if not own:
                    return
            else:
                held.append(log)
        if held:
            yield join(held)

    def _chunks(self, share: int) -> Iterator[tuple[bool, RawLog, np.ndarray]]:
        """Yield each chunk from this share on: whether it is in it, and where it can be cut."""
        reading = self.source.reading
        for index in range(share, len(self)):
            before = None
            for log in self.source.logs(self.groups[index]):
                starts = episode_starts(log, reading)
                if before is not None:
                    starts[0] = episode_starts(join([before, log[:1]]), reading)[1]
                before = log[-1:]
                yield index == share, log, np.flatnonzero(starts)


def _in_worker(shared: tuple[Job, Shares], share: int) -> list[tuple[int, Any]]:
    job, shares = shared
    return list(job(shares, share))


def _note_reset(batch: RawLog, following: RawLog) -> None:
    """Keep what the next batch's first row says of this one's last."""
    if following.flag("is_first")[0] and "episode" not in batch.fields:
        batch.fields["reset"] = batch.flag("reset")
        batch.fields["reset"][-1] = not batch.flag("seam")[-1]
