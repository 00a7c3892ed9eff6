"""Episodes that stop at the horizon say nothing of what would have followed."""

import numpy as np
import pytest

import gtd_lpd as gl
from gtd_lpd_envs import reference_policy

CAR = "MountainCar-v0"


@pytest.mark.parametrize("features", ["auto", "tile"])
def test_a_late_state_has_a_value_only_at_a_late_step(features, tmp_path):
    push, steps = reference_policy(CAR), np.arange(60)
    fitted = gl.evaluate_policy(CAR, push, horizon=60, n_steps=6000, features=features, seed=0)
    fitted.save(tmp_path / "car.npz")
    fresh = gl.collect(CAR, push, n_steps=60, seed=5).obs
    for result in fitted, gl.load(tmp_path / "car.npz"):
        # No car arrives within 60 steps, and each step costs 1.
        true = -(1 - 0.99 ** (60 - steps)) / 0.01
        np.testing.assert_allclose(result.value(fresh, t=steps), true, atol=1.0)
        assert not result.covers(fresh[25:]).any()
        with pytest.warns(gl.EvaluationWarning, match="only a guess"):
            result.value(fresh[30:31])


@pytest.mark.parametrize(
    ("env", "policy", "horizon"),
    [("Pendulum-v1", None, 200), ("Pendulum-v1", "random", 50), ("FrozenLake-v1", None, 10)],
)
def test_episodes_that_stop_in_familiar_states_raise_no_alarm(env, policy, horizon):
    policy, options = policy or reference_policy(env), {"n_steps": 10_000, "seed": 0}
    features = "auto" if env == "FrozenLake-v1" else "tile"
    result = gl.evaluate_policy(env, policy, horizon=horizon, features=features, **options)
    seen = gl.collect(env, policy, n_steps=200, seed=1).obs
    assert result.covers(seen).mean() > 0.98
