"""Model predictive control: an `Ocp` solved again at each sample, inside CasADi or as C."""

from ocp_ext.workflows.control.controller import Controller
from ocp_ext.workflows.control.log import ClosedLoop
from ocp_ext.workflows.control.move import Move

__all__ = ["ClosedLoop", "Controller", "Move"]
