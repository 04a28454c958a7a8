"""The methods, none of which imports another; and here, the names that a new one needs."""

from ocp_ext.hessian.partitioned import hessian_for
from ocp_ext.nlp.problem import Point
from ocp_ext.plugins.base import Outcome, Plugin, Task

__all__ = ["Outcome", "Plugin", "Point", "Task", "hessian_for"]
