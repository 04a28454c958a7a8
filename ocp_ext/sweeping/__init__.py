"""Many solves of one problem: parameter studies and multistart."""

from ocp_ext.sweeping.results import Sweep
from ocp_ext.sweeping.running import sweep

__all__ = ["Sweep", "sweep"]
