"""Generalised Newton with active sets, for controls that must lie in convex sets."""

from ocp_ext.plugins.convex_active_set.plugin import ConvexActiveSet

__all__ = ["ConvexActiveSet"]
