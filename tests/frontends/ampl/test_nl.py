import math
import pickle
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest

import ocp_ext as ox
from ocp_ext.nlp.evaluator import Evaluator


def objective_file(expression, n=2, header=None):
    """A file with one objective, from its expression's words."""
    lines = {1: f"{n} 0 1 0 0", 2: "0 1", 4: f"0 {n} 0", 5: "0 0 0 1", **(header or {})}
    head = [lines.get(number, "0 0 0 0 0") for number in range(1, 10)]
    return "\n".join(["g3 1 1 0", *head, "O0 0", *expression.split(), "b", *["3"] * n, ""])


def read(tmp_path, content):
    file = tmp_path / "model.nl"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ox.Nlp.from_nl(file)


A, B = 0.6, 1.7
UNARY = "floor ceil fabs tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan asinh asin acos"
CODES = (13, 14, 15, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 49, 50, 51, 53)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        *((f"o{c} v0", getattr(math, f)(A)) for c, f in zip(CODES, UNARY.split(), strict=True)),
        ("o52 v1", math.acosh(B)),
        ("o48 v0 v1", math.atan2(A, B)),
        ("o1 o3 v0 v1 o16 o5 v0 v1", A / B + A**B),
        ("o4 v1 v0", B % A),
        ("o0 o6 v0 v1 o6 v1 v0", B - A),
        ("o54 3 o11 3 v0 v1 n0.1 o12 2 v0 v1 s2", 0.1 + B + 2),
        ("o35 o22 v0 v1 n1 o43 o16 v0", 1),
        ("o35 o21 o28 v1 v0 o34 o24 v0 v1 v1 v0", B),
        ("o35 o20 o29 v0 v1 o23 v1 v0 v1 v0", A),
        ("o64 3 n-1 n-2 n3 n1 n5 v1", 3 + 5 * (B - 1)),
        ("o64 2 n2 n0.5 n4 o16 v0", -2 * A),
        ("o2 o44 n1 o5 v0 n0", math.e),
    ],
)
def test_operators(tmp_path, expression, value):
    nlp = read(tmp_path, objective_file(expression))
    assert Evaluator(nlp, nlp.default).values(np.array([A, B]))[0] == pytest.approx(value)


def test_a_deep_expression_is_read(tmp_path):
    nlp = read(tmp_path, objective_file("o0 o5 v0 n2 " * 5000 + "v1"))
    assert Evaluator(nlp, nlp.default).values(np.array([A, B]))[0] == pytest.approx(5000 * A**2 + B)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Pyomo writes a model with defined variables, a range, names and scaling factors."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0.1, 4), initialize=1.25)
    m.inner = pyo.Expression(expr=m.x[0] * m.x[1] + 2 * m.x[2] + 1)
    m.outer = pyo.Expression(expr=pyo.log(m.inner) + 3 * m.inner)
    m.band = pyo.Constraint(expr=(1, m.outer + m.inner**2, 30))
    m.line = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] == 3.125)
    m.goal = pyo.Objective(expr=m.outer - m.x[2] ** 2 + 7.125 * m.x[0], sense=pyo.maximize)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.band] = 0.125
    file = tmp_path_factory.mktemp("nl") / "model.nl"
    m.write(str(file), io_options={"symbolic_solver_labels": True})
    return file, ox.solve(m).objective


def test_a_file_gives_the_optimum_of_the_model_that_wrote_it(written):
    file, optimum = written
    assert "\nV" in file.read_text()
    nlp = ox.Nlp.from_nl(file)
    assert {nlp.constraint_name(0), nlp.constraint_name(1), nlp.variable_name(0)} >= {
        "band",
        "line",
    }
    assert ox.solve(pickle.loads(pickle.dumps(nlp))).objective == pytest.approx(optimum)
    assert ox.solve(nlp, blocks=[[0, 1, 2]]).partition == {3: 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, written, encoding):
    content = written[0].read_text().replace("\n", "\r\n").encode(encoding)
    assert ox.solve(read(tmp_path, content)).objective == pytest.approx(written[1])


def test_a_file_cut_anywhere_is_refused(tmp_path, written):
    content = written[0].read_bytes()
    ends = [index + 1 for index, byte in enumerate(content[:-1]) if byte == ord("\n")]
    for end in (0, *ends, len(content) // 2):
        with pytest.raises(ox.ModelError, match=r"model\.nl"):
            read(tmp_path, content[:end])
    with pytest.raises(ox.ModelError, match="may be cut short"):
        read(tmp_path, content[:-3])


def test_long_files_are_refused_before_they_take_memory(tmp_path):
    n, file = 150_000, tmp_path / "long.nl"
    whole = objective_file(f"o54 {n} " + "o5 v0 n2 " * n, n)
    for content, size, message in (
        (whole, len(whole) // 2, "lists of bounds"),
        (whole, len(whole) - 2, "ends too early"),
        (whole[:200], 2**30 + 1, "limit is 1,073,741,824"),
        (objective_file("v0", header={1: "9000000 0 1 0 0"}), None, "ends too early"),
    ):
        with file.open("w", newline="") as stream:
            stream.write(content)
            stream.truncate(size)
        tracemalloc.start()
        try:
            with pytest.raises(ox.ModelError, match=message):
                ox.Nlp.from_nl(file)
            assert tracemalloc.get_traced_memory()[1] < 8e6
        finally:
            tracemalloc.stop()
    file.unlink()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (objective_file("o55 v0 v1"), "line 12, the operator o55"),
        (objective_file("v2"), "v2 is used, but has not been defined"),
        (objective_file("n1,5"), "'n1,5' is not expected"),
        (objective_file("v0", header={6: "0 1 0 0 0"}), "1 integer"),
        (objective_file("v0", header={5: "0 1 0 1"}), "external functions"),
        (objective_file("v0", header={2: "0 1 1 0"}), "complementarity"),
        (objective_file("v0", header={2: "0 1 0 1 0 0"}), "1 complementarity"),
        (objective_file("v0", header={1: "2 0 2 0 0"}), "2 objectives"),
        (objective_file("v0", header={1: "99999999999 0 1 0 0"}), "limit is 10,000,000"),
        (objective_file("v0") + "S0 1 sosno\n0 1\n", "special ordered sets"),
        (b"b3 1 1 0\n\x00\xff", "binary form"),
        ("var x; minimize f: x^2;\n", "does not start with 'g'"),
    ],
)
def test_what_cannot_be_read_faithfully_is_refused(tmp_path, content, message):
    with pytest.raises(ox.ModelError, match=message):
        read(tmp_path, content)


def test_a_missing_file(tmp_path):
    with pytest.raises(ox.ModelError, match="cannot be opened"):
        ox.Nlp.from_nl(tmp_path / "none.nl")
    with pytest.raises(ox.ModelError, match="not a regular file"):
        ox.Nlp.from_nl(tmp_path)
