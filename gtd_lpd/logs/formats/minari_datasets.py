"""Minari datasets that are already on this computer."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gtd_lpd._checks import import_extra
from gtd_lpd.data.layout import Layout
from gtd_lpd.logs.options import Reading
from gtd_lpd.logs.raw import CHUNK_BYTES, Origin, RawLog, episode_labels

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


def is_dataset(folder: Path) -> bool:
    """Say whether a folder is a dataset's, or the data folder in it."""
    files = (folder / "data" / "metadata.json", folder / "metadata.json")
    return any(file.is_file() and b'"total_steps"' in file.read_bytes() for file in files)


def open_dataset(folder: Path) -> Any:
    """Open a dataset's folder, or the data folder in it, without making its env."""
    data = folder / "data" if (folder / "data").is_dir() else folder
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
    except (AssertionError, KeyError, OSError, TypeError, ValueError) as error:
        reason = error if isinstance(error, ValueError) else f"its metadata is broken ({error!r})"
        raise ValueError(f"{folder} cannot be opened as a Minari dataset: {reason}") from None


def read_dataset(dataset: Any, reading: Reading) -> Iterator[RawLog]:
    """Yield the episodes of a `minari.MinariDataset`."""
    source = f"Minari dataset {dataset.id}"
    if others := sorted(reading.columns.keys() - {"obs"}):
        raise ValueError(f"columns[{others[0]!r}] does not apply to a Minari source; leave it out")
    space, keys = dataset.observation_space, reading.columns.get("obs")
    layouts = {
        "obs": _layout(source, space, keys),
        "action": Layout.from_space(dataset.action_space),
    }
    held: list[tuple[int, dict[str, Any]]] = []
    n_steps = n_held = 0
    try:
        for episode in dataset.iterate_episodes():
            held.append((episode.id, _steps(episode, layouts["obs"], layouts["action"])))
            n_steps += len(episode.rewards)
            n_held += held[-1][1]["obs"].nbytes
            if n_held > CHUNK_BYTES:
                yield _to_log(source, held, layouts)
                held, n_held = [], 0
    except (AssertionError, KeyError, OSError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {error}") from None
    if n_steps != dataset.total_steps:
        raise ValueError(
            f"{source} should have {dataset.total_steps} steps, but Minari read {n_steps}"
        )
    if held:
        yield _to_log(source, held, layouts)


def _layout(source: str, space: Any, keys: list[str] | None) -> Layout:
    """Describe the observations, or those parts of them that the user chose."""
    from gymnasium import spaces

    parts = list(space) if isinstance(space, Mapping) else []
    if keys is not None:
        if not keys or not set(keys) <= set(parts):
            raise ValueError(
                f"{source}: columns['obs'] must list some of the observation's parts {parts}, "
                f"got {keys}"
            )
        space = spaces.Dict([(key, space[key]) for key in keys])
    try:
        return Layout.from_space(space)
    except TypeError as error:
        hint = f"; to leave a part out, pass columns={{'obs': [...]}} with some of {parts}"
        raise TypeError(f"{source}: {error}{hint if parts else ''}") from None


def _to_log(source: str, episodes: list[tuple[int, Any]], layouts: dict[str, Layout]) -> RawLog:
    lengths = [len(steps["reward"]) for _, steps in episodes]
    ids = np.repeat([number for number, _ in episodes], lengths)
    steps = np.concatenate([np.arange(length) for length in lengths])
    origin = Origin(source, lambda row: f"episode {ids[row]}, step {steps[row]}")
    log = RawLog.of(origin, np.arange(len(ids)))
    log.fields |= {name: np.concatenate([e[name] for _, e in episodes]) for name in episodes[0][1]}
    log.fields["episode"] = episode_labels([ids])
    log.headers, log.layouts = {name: [name] for name in episodes[0][1]}, layouts
    return log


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
