"""Estimates a model's constants and initial states from measurements, by least squares."""

from ocp_ext.workflows.fitting.result import Fit
from ocp_ext.workflows.fitting.run import fit

__all__ = ["Fit", "fit"]
