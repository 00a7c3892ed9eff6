import io
import sys
from contextlib import redirect_stderr
from copy import copy

import pytest
from gymnasium import spaces

from gtd_lpd._notes import keeping_notes, note
from gtd_lpd.data import Layout, Transitions
from gtd_lpd.rollout import Rollout, collect
from gtd_lpd.rollout.shards import count_steps, group, shard_size, split
from tests.rollout.common import assert_same, zero
from tests.toy_envs import Countdown, Loop, limited_loop


@pytest.mark.parametrize(
    ("env", "n_steps", "limit", "head"),
    [
        ("MountainCar-v0", 330_000, 200_000, 200_000),
        ("MountainCar-v0", 130_000, 200_000, 130_000),
        (lambda: limited_loop(7), 20_001, 19_999, 10_000),
        (lambda: limited_loop(7), 10_001, 1, 10_000),
    ],
)
def test_head_and_rest_are_what_collect_gives(env, n_steps, limit, head):
    with Rollout(env, "random", n_steps=n_steps, seed=0) as run:
        assert run.remaining == n_steps
        parts = [run.head(limit)]
        assert (len(parts[0]), run.remaining) == (head, n_steps - head)
        parts += run.map_rest(lambda data: data)
        assert run.remaining == 0
    assert all(part.truncated[-1] for part in parts[:-1])
    assert_same(Transitions.concatenate(parts), collect(env, "random", n_steps=n_steps, seed=0))


def test_the_rest_is_lazy_and_ends_with_the_block():
    with Rollout(limited_loop, zero, n_steps=30_000) as run:
        sizes = run.map_rest(len)
        assert run.remaining == 30_000
        assert (next(sizes), run.remaining) == (10_000, 20_000)
    assert list(sizes) == []
    with pytest.raises(ValueError, match="closed"):
        run.head(1)


def test_no_step_is_given_twice():
    with Rollout(Loop, zero, n_steps=5) as run:
        rest = run.map_rest(len)
        run.head(5)
        with pytest.raises(ValueError, match="already run"):
            next(rest)
        with pytest.raises(ValueError, match="no steps left"):
            run.head(5)


@pytest.mark.parametrize("limit", [None, 1, 200, 1_000, 1_600, 10_000])
def test_shards_are_long_against_episodes_and_shared_evenly(limit):
    size = shard_size(limit, lanes=1)
    assert size >= 5 * (limit or 10_000)
    assert 100_000 % (2 * size) == 0


def test_tasks_are_large_only_when_the_run_is_long_and_observations_small():
    def sizes(n_steps, space):
        return set(map(count_steps, group(split(n_steps, 10_000), Layout.from_space(space))))

    assert sizes(5_000_000, spaces.Discrete(2)) == {100_000}
    assert sizes(100_000, spaces.Discrete(2)) == {10_000}
    assert sizes(5_000_000, spaces.Box(0, 1, (84, 84))) == {10_000}


class Terminal(io.StringIO):
    def isatty(self):
        return sys.stderr is self


@pytest.mark.parametrize(("env", "n_steps"), [(Countdown, 1_000), ("MountainCar-v0", 250_000)])
def test_one_bar_on_a_terminal_only(env, n_steps):
    def output(stream, **options):
        with redirect_stderr(stream), Rollout(env, "random", n_steps=n_steps, **options) as run:
            run.head(1)
            list(run.map_rest(len))
        return stream.getvalue()

    shown = output(Terminal())
    assert shown.count("\n") == 1
    assert "100%" in shown.split("\r")[-1]
    assert output(Terminal(), progress=False) == output(io.StringIO()) == ""


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_note_is_warned_of_once_and_kept_by_the_run_and_the_block_around_it(n_jobs):
    def reduce(data):
        note("mind the gap", FutureWarning)

    with (
        pytest.warns(FutureWarning, match="mind the gap") as caught,
        keeping_notes() as notes,
        Rollout(limited_loop, zero, n_steps=10_001, n_jobs=n_jobs) as run,
    ):
        for _ in run.map_rest(reduce):
            with keeping_notes(warn=False):
                note("the consumer's own")
    assert run.notes == notes == ["mind the gap"] and len(caught) == 1


def test_episodes_are_a_head_and_a_rest_that_can_be_rerun(monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 10_000)
    whole = collect(limited_loop, "random", n_steps=10_100, seed=0)
    with Rollout(limited_loop, "random", n_steps=10_100, seed=0) as run:
        episodes = run._episodes()
        assert len(episodes.held) == 10_000
        for _ in range(2):
            assert_same(Transitions.concatenate([episodes.held, *episodes.more(copy)]), whole)
    with Rollout(limited_loop, zero, n_steps=10) as run:
        assert run._episodes().more is None
