"""Featurizers: scikit-learn transformers from observations to features."""

from gtd_lpd.features.landmarks import LandmarkFeatures
from gtd_lpd.features.learned import LearnedFeatures
from gtd_lpd.features.multiscale import MultiScaleTiles
from gtd_lpd.features.network import NetworkFeatures
from gtd_lpd.features.onehot import OneHotFeatures
from gtd_lpd.features.pca import PCAFeatures
from gtd_lpd.features.smooth import SmoothFeatures
from gtd_lpd.features.tiles import TileCoder

__all__ = [
    "LandmarkFeatures",
    "LearnedFeatures",
    "MultiScaleTiles",
    "NetworkFeatures",
    "OneHotFeatures",
    "PCAFeatures",
    "SmoothFeatures",
    "TileCoder",
]
