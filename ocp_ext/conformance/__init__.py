"""What every plugin must do. Authors of new ones run it in their own tests.

@pytest.mark.parametrize("name", conformance.CHECKS)
def test_conformance(name):
    if not conformance.check(MyPlugin(), name):
        pytest.skip("refused, with a reason")
"""

from __future__ import annotations

import warnings

from ocp_ext.conformance import answers, conduct
from ocp_ext.conformance.harness import REGISTERED, Refused
from ocp_ext.errors import ConvergenceWarning
from ocp_ext.plugins.base import Plugin

__all__ = ["CHECKS", "check"]

CHECKS = tuple(
    name
    for module in (answers, conduct)
    for name, function in REGISTERED.items()
    if function.__module__ == module.__name__
)


def check(plugin: str | Plugin, name: str) -> bool:
    """Run one check. False if the plugin refuses its problem; `AssertionError` if it fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            REGISTERED[name](plugin)
        except Refused:
            return False
    return True
