"""A trust-region filter SQP."""

from ocp_ext.plugins.filter_sqp.plugin import FilterSQP

__all__ = ["FilterSQP"]
