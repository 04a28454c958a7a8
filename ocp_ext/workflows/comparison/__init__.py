"""Several plugins on one problem, beside stock IPOPT."""

from ocp_ext.workflows.comparison.results import Comparison
from ocp_ext.workflows.comparison.run import compare

__all__ = ["Comparison", "compare"]
