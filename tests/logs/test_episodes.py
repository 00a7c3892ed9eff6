"""How rows become transitions."""

import numpy as np
import pytest

from gtd_lpd.data import Transitions

FULL = "episode,obs,action,reward,next_obs,terminated,truncated\n"
NO_NEXT = "episode,obs,action,reward,terminated,truncated\n"


def steps(data):
    """Spell each step as obs>next_obs, then T if terminated, X if truncated, I if interrupted."""
    flags = zip(data.terminated, data.truncated, data.interrupted, strict=True)
    return " ".join(
        f"{obs}>{next_obs}{'T' * int(t)}{'X' * int(x)}{'I' * int(i)}"
        for obs, next_obs, (t, x, i) in zip(data.obs, data.next_obs, flags, strict=True)
    )


def test_an_episode_without_its_last_observation_loses_a_step_with_a_warning(read):
    rows = "a,1,0,1,0,0\na,2,0,1,0,1\nb,3,0,1,0,0\nb,4,0,1,1,0\nc,5,0,1,0,0\n"
    with pytest.warns(UserWarning, match=r"last step of episode a \(row 3\), episode c \(row 6\)"):
        assert steps(read(NO_NEXT + rows)) == "1>2X 3>4 4>4T"


def test_episodes_of_one_and_three_steps_the_last_unflagged(read):
    rows = "0,1,0,1,2,1,0\n1,3,0,1,4,0,0\n1,4,0,1,5,0,0\n1,5,0,1,6,0,0\n"
    assert steps(read(FULL + rows)) == "1>2T 3>4 4>5 5>6XI"


def test_a_lone_done_column_warns(read):
    text = "obs,action,reward,next_obs,done\n1,0,1,2,0\n2,0,1,3,1\n"
    with pytest.warns(UserWarning, match="time limits cannot be told from termination") as caught:
        assert steps(read(text)) == "1>2 2>3T"
    assert caught[0].filename.endswith("conftest.py")
    assert steps(read(text, columns={"terminated": "done"})) == "1>2 2>3T"


@pytest.mark.parametrize(
    ("other", "wanted"),
    [("truncated", "1>2X 3>4T"), ("timeout", "1>2X 3>4T"), ("terminal", "1>2T 3>4X")],
)
def test_done_with_one_other_flag(read, other, wanted):
    text = f"obs,action,reward,next_obs,done,{other}\n1,0,1,2,1,1\n3,0,1,4,1,0\n"
    assert steps(read(text)) == wanted


def test_done_must_agree_with_both_other_flags(read):
    with pytest.raises(ValueError, match="row 2, column 'done': is set, but neither"):
        read("obs,action,reward,next_obs,done,terminated,truncated\n1,0,1,2,1,0,0\n")


@pytest.mark.parametrize(
    ("text", "field", "message"),
    [
        ("obs,action,reward,next_obs\n1,0,1,2\n", "terminated", "no terminated or done column"),
        ("obs,action,reward,terminated\n1,0,1,1\n", "truncated", "runs on into the next"),
    ],
)
def test_a_missing_flag_warns_until_it_is_ruled_out(read, text, field, message):
    with pytest.warns(UserWarning, match=message):
        read(text)
    assert len(read(text, columns={field: None})) == 1


@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ("0,1,0,1,0,1\n0,2,,,,\n1,3,0,1,1,0\n1,4,,,,\n", "1>2X 3>4T"),
        ("0,1,0,1,0,0\n0,2,,,0,1\n1,3,0,1,0,0\n1,4,,,1,0\n", "1>2X 3>4T"),
        ("0,1,0,1,1,0\n0,2,nan,nan,1,0\n1,3,0,1,0,0\n1,4,,,,\n", "1>2T 3>4XI"),
    ],
)
@pytest.mark.parametrize("columns", [{}, {"episode": None}])
def test_a_final_row_supplies_the_last_observation(read, rows, wanted, columns):
    data = read(NO_NEXT + rows, columns=columns)
    assert steps(data) == wanted
    assert data.actions.dtype == np.int64


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NO_NEXT + "0,1,,,,\n0,2,0,1,1,0\n1,1,0,1,1,0\n", "row 2, column 'action'.* first row"),
        (NO_NEXT + "0,1,0,1,0,0\n0,2,,,0,0\n0,3,0,1,1,0\n", "row 3, column 'action': is empty"),
        (FULL + "0,1,0,1,2,0,0\n0,2,,,3,1,0\n", "row 3, column 'action': is empty"),
        (FULL + "0,1,0,1,2,1,0\n1,5,0,1,,0,0\n0,7,0,1,8,1,0\n1,6,0,1,7,1,0\n", "row 3.*'next_obs'"),
        (NO_NEXT + "0,1,0,1,0,1\n", "no step has a next observation"),
        ("obs,action,reward,done,propensity\n1,0,1,1,0\n", "'propensity': must be above 0"),
    ],
)
def test_broken_episodes(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_an_empty_next_obs_is_allowed_at_an_episodes_end(read):
    with pytest.warns(UserWarning, match="last step of episode 1"):
        data = read(FULL + "0,1,0,1,,1,0\n1,2,0,1,3,0,0\n1,3,0,1,,0,1\n")
    assert steps(data) == "1>1T 2>3X"


def test_rows_after_an_episodes_flag_warn(read):
    with pytest.warns(UserWarning, match=r"more rows after the end of episode 0 \(row 2\)"):
        assert steps(read(FULL + "0,1,0,1,2,1,0\n0,3,0,1,4,1,0\n")) == "1>2T 3>4T"


def test_a_jump_ends_an_episode_only_if_nothing_else_could(read):
    with pytest.warns(UserWarning, match="at row 2; an episode counts as cut off there"):
        data = read("obs,action,reward,next_obs,terminated\n1,0,1,2,0\n7,0,1,8,1\n")
    assert steps(data) == "1>2XI 7>8T"
    with pytest.warns(UserWarning, match="at row 2, though no episode ends there"):
        assert steps(read(FULL + "0,1,0,1,2,0,0\n0,7,0,1,8,1,0\n")) == "1>2 7>8T"


def test_a_mistyped_label_that_splits_an_episode_warns(read):
    with pytest.warns(UserWarning, match=r"just where episode rnu \(row 2\) stops with no flag"):
        read(FULL + "rnu,1,0,1,2.5,0,0\nrun,2.5,0,1,8,1,0\n")
    assert steps(read(FULL + "a,0,0,1,0,0,0\nb,0,0,1,0,0,0\n")) == "0>0XI 0>0XI"


def test_rounding_is_no_jump(read):
    assert len(read(FULL + "0,1,0,1,0.1,0,0\n0,0.10000000149,0,1,8,1,0\n")) == 2


def test_step_numbers_show_rows_out_of_order_or_missing(read):
    header = "step,obs,action,reward,terminated,truncated\n"
    with pytest.raises(ValueError, match="row 3, column 'step': 0 does not come after"):
        read(header + "1,2,0,1,0,0\n0,1,0,1,0,0\n2,3,0,1,1,0\n")
    with pytest.warns(UserWarning, match="'step' skips at row 4"):
        read(header + "0,1,0,1,0,0\n1,2,0,1,0,0\n3,4,0,1,1,0\n")


def test_two_columns_can_name_an_episode(read):
    text = "env," + NO_NEXT + "0,0,1,0,1,0,0\n1,0,5,0,1,0,0\n0,0,2,0,1,1,0\n1,0,6,0,1,1,0\n"
    assert steps(read(text, columns={"episode": ["env", "episode"]})) == "1>2 2>2T 5>6 6>6T"


@pytest.mark.parametrize("seed", range(10))
def test_interleaved_episodes_come_back_whole(read, assert_same, seed):
    rng = np.random.default_rng(seed)
    lengths, labels = rng.integers(1, 6, size=8), rng.permutation(100)
    ends = rng.integers(3, size=8)  # Unflagged, terminated or truncated.
    pending, wanted = [], []
    for e, n in enumerate(lengths):
        episode = [(10 * e + t, ends[e] if t == n - 1 else -1) for t in range(n)]
        wanted.append(episode)
        rows = [f"{labels[e]},{s},0,{s},{end == 1},{end == 2}\n" for s, end in episode]
        pending.append([*rows, f"{labels[e]},{10 * e + n},,,,\n"])
    turns = rng.permutation(np.repeat(np.arange(8), lengths + 1))
    obs, end = np.concatenate([wanted[e] for e in dict.fromkeys(turns)]).T
    assert_same(
        read(NO_NEXT + "".join(pending[e].pop(0) for e in turns)),
        Transitions(
            obs=obs,
            actions=0 * obs,
            rewards=obs,
            next_obs=obs + 1,
            terminated=end == 1,
            truncated=(end == 0) | (end == 2),
            interrupted=end == 0,
        ),
    )
