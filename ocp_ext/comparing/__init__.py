"""Several plugins on one problem, beside stock IPOPT."""

from ocp_ext.comparing.results import Comparison
from ocp_ext.comparing.running import compare

__all__ = ["Comparison", "compare"]
