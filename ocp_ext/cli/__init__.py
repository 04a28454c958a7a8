"""The command line."""

from ocp_ext.cli.commands import main

__all__ = ["main"]
