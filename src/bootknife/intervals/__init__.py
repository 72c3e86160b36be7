"""The interval methods, as values that ``result.interval`` takes in place of their names."""

from ._abc import ABC
from ._bca import BCa
from ._calibrated import Calibrated
from ._normal import Normal
from ._percentile import Basic, Percentile
from ._studentized import Studentized
from ._tilting import Tilting

__all__ = ["ABC", "BCa", "Basic", "Calibrated", "Normal", "Percentile", "Studentized", "Tilting"]
