import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from gtd_lpd.learning.crossfit import CrossFit


@pytest.mark.parametrize("seed", range(5))
def test_held_out_predictions_are_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    x, y, folds = rng.normal(size=(60, 3)), rng.normal(size=60), rng.integers(4, size=60)
    models = CrossFit.learn(lambda keep, _: LinearRegression().fit(x[keep], y[keep]), folds, 4)
    np.testing.assert_allclose(
        models.held_out(lambda model, rows: model.predict(x[rows]), folds),
        cross_val_predict(LinearRegression(), x, y, cv=PredefinedSplit(folds)),
    )
