"""The text that a solve prints under `tee=`, and writes to `logfile=` or IPOPT's `output_file`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TextIO

from ocp_ext.frontends.pyomo.nlp import PyomoNlp
from ocp_ext.nlp.status import Status
from ocp_ext.solution.records import Iterate
from ocp_ext.solution.solution import Solution

# IPOPT's own words, which scripts look for.
_EXIT_MESSAGES = {
    Status.SUCCESS: "Optimal Solution Found.",
    Status.MAX_ITERATIONS: "Maximum Number of Iterations Exceeded.",
    Status.TIME_LIMIT: "Maximum CPU time exceeded.",
    Status.INFEASIBLE: "Converged to a point of local infeasibility. Problem may be infeasible.",
    Status.UNBOUNDED: "Iterates diverging; problem might be unbounded.",
}


def exit_message(status: Status) -> str:
    """Return IPOPT's sentence for a status, or ours where it has none."""
    return _EXIT_MESSAGES.get(status, status.value)


class Log:
    """A heading, one line for each iterate, and the solution's message."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self.streams = streams

    def write(self, *lines: str) -> None:
        """Write lines to every stream at once."""
        for stream in self.streams:
            stream.write("\n".join([*lines, ""]))
            stream.flush()

    def begin(self, plugin: str, program: PyomoNlp) -> None:
        """Write what comes before the iterates."""
        self.write(
            f"{plugin}: {program.n} variables, {program.user_constraints} constraints",
            f"{'iter':>5} {'objective':>16} {'violation':>10} {'optimality':>10}",
        )

    def iterate(self, step: Iterate) -> None:
        """Write one iterate."""
        self.write(
            f"{step.iteration:5} {step.objective:16.8e} "
            f"{step.violation:10.2e} {step.optimality:10.2e}"
        )

    def end(self, solution: Solution) -> None:
        """Write what comes after the iterates."""
        self.write(solution.message)
        for name, rule in solution.details.get("quadrature", {}).items():
            self.write(f"The integral {name} was taken by the {rule} rule.")


class IpoptLog(Log):
    """The same in the layout of IPOPT's output, which parmest and IDAES parse.

    It covers all attempts, in the user's units, whatever the plugin. The columns that only IPOPT's
    own algorithm could fill hold a dash.
    """

    def begin(self, plugin: str, program: PyomoNlp) -> None:
        self.write(
            f"This is ocp_ext with the plugin {plugin}, in the place of Ipopt.",
            "",
            f"Total number of variables............................: {program.n:8}",
            f"Total number of constraints..........................: {program.user_constraints:8}",
            "",
            "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls",
        )

    def iterate(self, step: Iterate) -> None:
        self.write(
            f"{step.iteration:4} {step.objective:14.7e} {step.violation:8.2e} "
            f"{step.optimality:8.2e}     -        -    -         -        -    -"
        )

    def end(self, solution: Solution) -> None:
        model_seconds = solution.times["model"]
        other_seconds = solution.times["total"] - model_seconds
        self.write(
            "",
            f"Number of Iterations....: {solution.iterations}",
            "",
            f"Objective...............: {solution.objective:24.16e}",
            f"Constraint violation....: {solution.violation:24.16e}",
            f"Overall NLP error.......: {solution.optimality:24.16e}",
            "",
            f"Total CPU secs in IPOPT (w/o function evaluations)   = {other_seconds:10.3f}",
            f"Total CPU secs in NLP function evaluations           = {model_seconds:10.3f}",
            "",
        )
        super().end(solution)
        self.write(f"EXIT: {exit_message(solution.status)}")
