"""Time and memory of reading and fitting logs.

python scripts/logs.py read           # read_transitions against pandas.read_csv
python scripts/logs.py fit [FLAGS]    # gtd-lpd fit on 1 and 10 million rows, with any more flags

The logs are MountainCar's, and are kept in a temporary folder for later runs.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import gtd_lpd as gl
from gtd_lpd_envs import reference_policy

FOLDER = Path(tempfile.gettempdir()) / "gtd-lpd-logs"
MILLION = 1_000_000
WRITERS = {"parquet": pyarrow.parquet.ParquetWriter, "csv": pyarrow.csv.CSVWriter}


def million_rows(seed):
    policy = reference_policy("MountainCar-v0")
    data = gl.collect("MountainCar-v0", policy, n_steps=MILLION, seed=seed, progress=False)
    columns = {"episode": seed * MILLION + np.cumsum(data.first)}
    for name in "obs", "next_obs":
        columns |= {f"{name}_{i}": x.astype(float) for i, x in enumerate(getattr(data, name).T)}
    columns |= {"action": data.actions, "reward": data.rewards, "terminated": data.terminated}
    return pa.table(columns | {"truncated": data.truncated & ~data.interrupted})


def log_file(millions, suffix):
    path = FOLDER / f"{millions}.{suffix}"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        first, partial = million_rows(0), path.with_suffix(".partial")
        with WRITERS[suffix](partial, first.schema) as writer:
            for seed in range(millions):
                writer.write_table(million_rows(seed) if seed else first)
        partial.rename(path)
    return path


def read():
    path, best = log_file(1, "csv"), {}
    for _ in range(7):
        for reader in pd.read_csv, gl.read_transitions:
            start = clocks()
            reader(path)
            best[reader] = np.minimum(best.get(reader, np.inf), clocks() - start)
    for unit, theirs, ours in zip(("wall", "CPU"), *best.values(), strict=True):
        print(f"{unit} s: pandas {theirs:.2f}, ours {ours:.2f}, ratio {ours / theirs:.2f}")


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def measure(path, flags):
    """Return the command's wall and CPU seconds, and its peak memory in MB, without workers."""
    command = [sys.executable, "-m", "gtd_lpd", "fit", str(path), *flags]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return np.array([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes])


def write():
    for suffix in WRITERS:
        for millions in 1, 10:
            log_file(millions, suffix)


def fit(*flags):
    # In another process, since a child's peak memory starts from its parent's.
    subprocess.run([sys.executable, __file__, "write"], check=True)
    for suffix in WRITERS:
        small, large = (measure(log_file(millions, suffix), flags) for millions in (1, 10))
        for unit, a, b in zip(("wall s", "CPU s", "MB"), small, large, strict=True):
            print(f"{suffix:8}{unit:7}{a:8.1f}{b:8.1f}   ratio {b / a:.2f}", flush=True)


if __name__ == "__main__":
    {"read": read, "fit": fit, "write": write}[sys.argv[1]](*sys.argv[2:])
