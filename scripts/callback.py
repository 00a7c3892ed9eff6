"""Train with our EvalCallback and Stable-Baselines3's at once, and score the model that each keeps.

    python -m scripts.callback [--seeds 6]

Both see the same checkpoints. A model's true return is its mean over 2,000 other episodes.
"""

import argparse
import tempfile
import warnings

import gymnasium as gym
import numpy as np
import stable_baselines3 as sb3
import torch
from scipy import stats
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor

import gtd_lpd as gl
from gtd_lpd.sb3 import EvalCallback

CHECKPOINTS, LANES = 20, 8
QUICK = {"n_steps": 128, "batch_size": 256, "n_epochs": 6, "learning_rate": 2e-3}
TASKS = {
    "Pendulum-v1": (100_000, QUICK | {"gamma": 0.9, "use_sde": True, "sde_sample_freq": 4}),
    "Acrobot-v1": (60_000, QUICK),
}


def train(env, seed):
    """Return the true return of each callback's best model, and its evaluation steps."""
    steps, options = TASKS[env]
    model = sb3.PPO("MlpPolicy", make_vec_env(env, LANES, seed), seed=seed, device="cpu", **options)
    with tempfile.TemporaryDirectory() as folder:
        kinds, made = {"ours": EvalCallback, "theirs": callbacks.EvalCallback}, {}
        for name, kind in kinds.items():
            (own := Monitor(gym.make(env))).reset(seed=seed + 1000)
            every, path = steps // CHECKPOINTS // LANES, f"{folder}/{name}"
            made[name] = own, kind(own, eval_freq=every, best_model_save_path=path, verbose=0)
        model.learn(steps, callback=[callback for _, callback in made.values()])
        best = {name: f"{folder}/{name}/best_model.zip" for name in kinds}
        found = gl.compare_policies(env, best, n_episodes=2000, features=None, seed=seed)
    returns = [found.results[name].scores["return"].value for name in kinds]
    return *returns, *(own.get_total_steps() for own, _ in made.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("envs", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=6)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for env in args.envs:
        ours, theirs, our_steps, their_steps = np.transpose(
            [train(env, s) for s in range(args.seeds)]
        )
        gaps = ours - theirs
        print(
            f"| {env} | {ours.mean():.1f} | {theirs.mean():.1f} "
            f"| {gaps.mean():+.1f} ± {stats.sem(gaps):.1f} "
            f"| {np.sum(gaps > 0)}, {np.sum(gaps == 0)}, {np.sum(gaps < 0)} "
            f"| {our_steps.sum() / their_steps.sum():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
