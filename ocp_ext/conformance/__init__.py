"""What every plugin must do. Authors of new ones run it in their own tests.

Examples:
    >>> @pytest.mark.parametrize("name", conformance.CHECKS)
    ... def test_conformance(name):
    ...     if not conformance.check(MyPlugin(), name):
    ...         pytest.skip("refused, with a reason")
"""

from __future__ import annotations

import warnings

from ocp_ext.conformance import answers, conduct
from ocp_ext.conformance.harness import REGISTERED, Refused
from ocp_ext.errors import AccuracyWarning, ConvergenceWarning, ModelError, unknown_name
from ocp_ext.plugins.base import Plugin

__all__ = ["CHECKS", "check"]

CHECKS = tuple(
    name
    for module in (answers, conduct)
    for name, function in REGISTERED.items()
    if function.__module__ == module.__name__
)


def check(plugin: str | Plugin, name: str) -> bool:
    """Run one check on a plugin.

    Args:
        plugin: The plugin, or its registered name.
        name: One of `CHECKS`.

    Returns:
        True if it passes, and False if it refuses the check's problem and gives its reason.

    Raises:
        AssertionError: It fails the check.
        ModelError: There is no such check.
    """
    if name not in REGISTERED:
        raise ModelError(unknown_name("check", name, CHECKS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", AccuracyWarning)
        try:
            REGISTERED[name](plugin)
        except Refused:
            return False
    return True
