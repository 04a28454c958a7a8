from dataclasses import dataclass
from typing import ClassVar

import pytest

import ocp_ext as ox
from ocp_ext import conformance
from ocp_ext.plugins.base import Outcome, Plugin
from ocp_ext.plugins.registry import plugin_names

GENERAL = {"auto", "ipopt-lbfgs", "partitioned-bfgs", "partitioned-secant", "filter-sqp"}
ALWAYS = {"iteration_limit", "time_limit", "ctrl_c", "no_left_over_state", "pickling", "silence"}
# Stock IPOPT keeps its own defaults: it refuses more equalities than variables, and it pushes a
# start away from the bounds and ignores its multipliers.
EXEMPT = {("ipopt-stock", "degenerate_rows"), ("ipopt-stock", "warm_start")}


@pytest.mark.parametrize("name", conformance.CHECKS)
@pytest.mark.parametrize("plugin", plugin_names())
def test_every_plugin_conforms(plugin, name):
    if (plugin, name) in EXEMPT:
        pytest.skip("stock IPOPT runs with its own defaults")
    applied = conformance.check(plugin, name)
    assert applied or not (plugin in GENERAL or name in ALWAYS)


@dataclass(frozen=True)
class Boastful(Plugin):
    name: ClassVar[str] = "boastful"

    def run(self, task):
        return Outcome(task.start, ox.Status.SUCCESS)


@pytest.mark.parametrize("name", ["no_curvature", "warm_start", "iteration_limit", "ctrl_c"])
def test_the_suite_catches_a_plugin_that_does_nothing(name):
    with pytest.raises(AssertionError):
        conformance.check(Boastful(), name)
