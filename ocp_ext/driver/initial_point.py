"""The tolerance of a solve that is given none."""

from ocp_ext.driver.starts import default_tolerance

__all__ = ["default_tolerance"]
