"""Closed convex sets for controls, known by their projections."""

from ocp_ext.modeling.sets.ball import Ball
from ocp_ext.modeling.sets.base import ConvexSet, Membership, Projector
from ocp_ext.modeling.sets.box import Box
from ocp_ext.modeling.sets.declaring import inside
from ocp_ext.modeling.sets.polar import PolarSet
from ocp_ext.modeling.sets.polytope import Polytope
from ocp_ext.modeling.sets.projection import ProjectionSet

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "Membership",
    "PolarSet",
    "Polytope",
    "ProjectionSet",
    "Projector",
    "inside",
]
