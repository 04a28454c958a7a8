"""Writes a controller as C: CasADi's generated code, behind an interface in the user's names."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

import casadi as ca

from ocp_ext.errors import ModelError
from ocp_ext.files import write_atomically
from ocp_ext.nlp.compiled import callees
from ocp_ext.workflows.control import c_templates
from ocp_ext.workflows.control.names import c_identifiers, in_comment
from ocp_ext.workflows.control.standalone import Input, Standalone

_EXAMPLE = "example"
# The kinds of function for which CasADi writes C that needs no library.
_EXPORTABLE = ("SXFunction", "MXFunction", "Map", "Switch", "Interpolant", "FastNewton")
# In C, a subproblem that `qrqp` fails on would end the whole step. The interpreted step goes on.
_QP_VERDICT = re.compile(r"if \(d\.status == QP_SUCCESS\) \{.*?return -1;\s*\}", re.DOTALL)
_REMEDIES = {
    "Newton": "Shooting uses it for algebraic variables, and for integrator='radau', which is the "
    "default on a stiff model. Use a collocation mesh, such as ox.Radau(20, 2).",
    "Cvodes": "Use integrator='rk4', or a collocation mesh such as ox.Radau(20, 2).",
}


def export_c(controller: Standalone, folder: Path, name: str) -> list[Path]:
    """`Controller.export_c`. Nothing is written unless all of it can be."""
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", name)) or (
        name.lower() in (_EXAMPLE, "casadi", "math", "stdio", "string")
    ):
        raise ModelError(
            f"name={name!r} cannot name C files and functions here. Give up to 40 letters, digits "
            "and underscores, such as 'reactor', that name no other file of the program."
        )
    _check_exportable(controller)
    texts = _Program(controller, name).files()
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in texts.items():
        write_atomically(folder / file, text)
    return [folder / file for file in texts]


def _check_exportable(controller: Standalone) -> None:
    for element in controller.parts.nlp.elements:
        for callee in callees(element.function):
            kind = callee.class_name()
            if not any(known in kind for known in _EXPORTABLE):
                remedies = (remedy for key, remedy in _REMEDIES.items() if key in kind)
                raise ModelError(
                    f"The function {callee.name()!r} ({kind}) in {element.name} cannot be written "
                    f"as plain C. {next(remedies, 'Write that part with arithmetic and tables.')}"
                )


class _Program:
    """The pieces of text that fill the templates."""

    def __init__(self, controller: Standalone, name: str) -> None:
        self._controller = controller
        self._name = name
        self._inputs = controller.inputs
        self._outputs = [
            Input(control, "control", (place.stop - place.start, 1), place)
            for control, place in controller.parts.controls.items()
        ]
        self._signals = [own for own in self._inputs if own.kind == "signal"]
        self._fields = c_identifiers(own.name for own in (*self._inputs, *self._outputs))
        self._functions = [
            _renamed(controller.flat_function(), f"{name}_generated_step"),
            _renamed(controller.forecast_function(), f"{name}_generated_forecasts"),
        ]

    def files(self) -> dict[str, str]:
        """The text of each file, by its name."""
        controller = self._controller
        step = self._functions[0]
        defaults = [own for own in self._inputs if own.kind != "signal"]
        pieces = {
            "name": self._name,
            "NAME": self._name.upper(),
            "sample": repr(controller.problem.sample),
            "first_time": repr(controller.problem.span[0]),
            "input_fields": self._declarations(self._inputs) or "  char none;",
            "output_fields": self._declarations(self._outputs),
            "forecast_declarations": "".join(f"extern {self._times(s)};\n" for s in self._signals),
            "forecast_definitions": "".join(map(self._times_definition, self._signals)),
            "memory_size": controller.parts.memory_size,
            "input_size": step.numel_in(0),
            "move_size": step.numel_out(0),
            "work_size": max(1, *(function.sz_w() for function in self._functions)),
            "integer_work_size": max(1, *(function.sz_iw() for function in self._functions)),
            "argument_count": max(function.sz_arg() for function in self._functions),
            "result_count": max(1, *(function.sz_res() for function in self._functions)),
            "set_defaults": _lines(map(self._default, defaults)),
            "point_to_forecasts": _lines(
                f"memory->results[{index}] = {self._address('inputs->', signal)};"
                for index, signal in enumerate(self._signals)
            ),
            "pack_inputs": _lines(self._packing()),
            "unpack_move": _lines(
                f"memcpy(&outputs->{self._fields[own.name]}, move + {own.place.start}, "
                f"sizeof outputs->{self._fields[own.name]});"
                for own in self._outputs
            ),
            "print_move": _lines(map(self._printing, self._outputs), "    "),
            "generated": self._generated(),
        }
        return {
            f"{self._name}.h": c_templates.HEADER.substitute(pieces),
            f"{self._name}.c": c_templates.SOURCE.substitute(pieces),
            f"{_EXAMPLE}.c": c_templates.EXAMPLE.substitute(pieces),
        }

    def _generated(self) -> str:
        options = {"with_export": False, "verbose": False}
        generator = ca.CodeGenerator(f"{self._name}_generated", options)
        try:
            for function in self._functions:
                generator.add(function)
            code = generator.dump()
        except RuntimeError as error:
            reason = str(error).strip().splitlines()[-1]
            raise ModelError(f"CasADi cannot write this model as C: {reason}") from error
        return _QP_VERDICT.sub("/* The caller checks the result. */", code)

    def _declarations(self, items: Iterable[Input]) -> str:
        lines = []
        for own in items:
            rows, columns = own.shape
            remark = f"the {own.kind} {in_comment(own.name)}"
            if own.kind == "signal":
                extent = f"[{columns}]" + f"[{rows}]" * (rows > 1)
                remark += f", at each of {self._name}_times_{self._fields[own.name]}"
            else:
                extent = f"[{rows * columns}]" * (rows * columns > 1)
                remark += f", {rows} by {columns}, column after column" * (columns > 1)
            lines.append(f"double {self._fields[own.name]}{extent}; /* {remark} */")
        return _lines(lines)

    def _address(self, owner: str, own: Input) -> str:
        return f"(double *)&{owner}{self._fields[own.name]}"

    def _times(self, signal: Input) -> str:
        return f"const double {self._name}_times_{self._fields[signal.name]}[{signal.shape[1]}]"

    def _times_definition(self, signal: Input) -> str:
        ahead = self._controller.parts.nlp.layout.forecasts[signal.name].ahead
        return f"{self._times(signal)} = {_initialiser(ahead.tolist())};\n"

    def _default(self, own: Input) -> str:
        values = _initialiser(self._controller.defaults[own.place].tolist())
        field = f"inputs->{self._fields[own.name]}"
        return f"{{ static const double v[] = {values}; memcpy(&{field}, v, sizeof v); }}"

    def _packing(self) -> Iterable[str]:
        start = 1  # after the time
        for own in self._inputs:
            field = f"inputs->{self._fields[own.name]}"
            yield f"memcpy(memory->inputs + {start}, &{field}, sizeof {field});"
            start += own.shape[0] * own.shape[1]

    def _printing(self, own: Input) -> str:
        label = self._fields[own.name]
        address = self._address("outputs.", own)
        return f'print_values("{label}", {address}, {own.shape[0]});'


def _renamed(function: ca.Function, name: str) -> ca.Function:
    inputs = function.mx_in()
    return ca.Function(name, inputs, function.call(inputs, True, False))


def _lines(lines: Iterable[str], indent: str = "  ") -> str:
    return "\n".join(indent + line for line in lines)


def _initialiser(values: list[float]) -> str:
    return "{" + "\n    ".join(textwrap.wrap(", ".join(map(repr, values)), 90)) + "}"
