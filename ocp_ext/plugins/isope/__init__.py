"""Dual ISOPE: the best set-points of a plant, from a wrong model and few measurements."""

from ocp_ext.plugins.isope.plugin import Isope
from ocp_ext.plugins.isope.session import IsopeSession

__all__ = ["Isope", "IsopeSession"]
