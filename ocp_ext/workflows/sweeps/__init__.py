"""Many solves of one problem: parameter studies and multistart."""

from ocp_ext.workflows.sweeps.results import Sweep
from ocp_ext.workflows.sweeps.run import sweep

__all__ = ["Sweep", "sweep"]
