"""Minari datasets that are already on this computer."""

from __future__ import annotations

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from gtd_lpd._checks import import_extra
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.logs.log import Log

_PURPOSE = "reading a Minari dataset"


def find_dataset(dataset_id: str) -> Path:
    """Return the folder of a local dataset."""
    # Minari's own look-up would create this folder as a side effect.
    root = Path(os.environ.get("MINARI_DATASETS_PATH", "~/.minari/datasets")).expanduser()
    if not (root / dataset_id).is_dir():
        raise FileNotFoundError(
            f"{dataset_id} is neither a file nor a Minari dataset in {root}. Nothing is downloaded "
            f"for you: to fetch it, run minari download {dataset_id}"
        )
    return root / dataset_id


def open_dataset(folder: Path) -> Any:
    """Open a dataset's folder, or the data folder in it, without making its env."""
    data = next((p for p in (folder / "data", folder) if (p / "metadata.json").is_file()), None)
    if data is None:
        raise ValueError(
            f"{folder} is a folder, but no Minari dataset: it lacks data/metadata.json"
        )
    minari = import_extra("minari", extra="logs", purpose=_PURPOSE)
    import_extra("PIL", extra="logs", purpose=_PURPOSE)
    try:
        metadata = minari.dataset.minari_storage.MinariStorage.read_raw_metadata(data)
        # Lacking either space, Minari calls gym.make on an entry point that the dataset names.
        if "observation_space" not in metadata or "action_space" not in metadata:
            raise ValueError(
                "it does not record its spaces, and making its env to find them would run code "
                "that it names. If you trust it, pass minari.load_dataset(...) instead"
            )
        return minari.MinariDataset(data)
    except (AssertionError, KeyError, TypeError, ValueError) as error:
        reason = error if isinstance(error, ValueError) else f"its metadata is broken ({error!r})"
        raise ValueError(f"{folder} cannot be opened as a Minari dataset: {reason}") from None


def read_dataset(dataset: Any) -> Log:
    """Return the episodes of a `minari.MinariDataset` as a log."""
    source = f"Minari dataset {dataset.id}"
    layout = Layout.from_space(dataset.observation_space)
    action_layout = Layout.from_space(dataset.action_space)
    if dataset.total_episodes == 0:
        raise ValueError(f"{source} has no steps")
    pieces, ids = defaultdict(list), []
    try:
        for episode in dataset.iterate_episodes():
            for name, values in _steps(episode, layout, action_layout).items():
                pieces[name].append(values)
            ids.append(episode.id)
    except (AssertionError, KeyError, OSError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {error}") from None

    lengths = [len(rewards) for rewards in pieces["reward"]]
    if sum(lengths) != dataset.total_steps:
        raise ValueError(
            f"{source} should have {dataset.total_steps} steps, but Minari read {sum(lengths)}"
        )
    numbers = np.repeat(np.arange(len(ids)), lengths)
    starts = np.cumsum([0, *lengths])
    return Log(
        source,
        lambda row: f"episode {ids[numbers[row]]}, step {row - starts[numbers[row]]}",
        {name: np.concatenate(values) for name, values in pieces.items()} | {"episode": numbers},
        {name: [name] for name in pieces},
        episode_names=ids,
        layout=layout,
        action_layout=action_layout,
    )


def _steps(episode: Any, layout: Layout, action_layout: Layout) -> dict[str, Any]:
    obs = layout.pack(episode.observations)
    steps = {
        "action": action_layout.pack(episode.actions),
        "reward": np.ravel(episode.rewards),
        "terminated": np.ravel(episode.terminations),
        "truncated": np.ravel(episode.truncations),
    }
    for name, values in steps.items():
        if len(values) != len(obs) - 1:
            raise ValueError(
                f"episode {episode.id} has {len(obs)} observations and {len(values)} of {name}; "
                "it needs one observation more, the last"
            )
    return {"obs": obs[:-1], "next_obs": obs[1:], **steps}
