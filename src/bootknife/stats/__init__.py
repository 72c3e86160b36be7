"""The built-in statistics. On (n, d) data, a one-sample statistic works by column."""

from ._association import Correlation, Covariance, Spearman
from ._composite import Difference, Ratio
from ._curves import AveragePrecision, RocAuc
from ._effect_sizes import CliffsDelta, CohensD, HedgesG
from ._glm import GLM
from ._moments import Kurtosis, Mean, Skewness, Std, Sum, Variance
from ._ols import OLS
from ._order import Median, Quantile, TrimmedMean
from ._scores import F1, RMSE, Accuracy, Precision, Recall

__all__ = [
    "F1",
    "GLM",
    "OLS",
    "RMSE",
    "Accuracy",
    "AveragePrecision",
    "CliffsDelta",
    "CohensD",
    "Correlation",
    "Covariance",
    "Difference",
    "HedgesG",
    "Kurtosis",
    "Mean",
    "Median",
    "Precision",
    "Quantile",
    "Ratio",
    "Recall",
    "RocAuc",
    "Skewness",
    "Spearman",
    "Std",
    "Sum",
    "TrimmedMean",
    "Variance",
]  # fmt: skip
