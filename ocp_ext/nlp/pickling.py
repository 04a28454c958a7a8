"""Pickling of objects that hold CasADi symbols, black boxes and lambdas.

All the symbols in one object go through one CasADi stream, which keeps their shared identity.

A black box appears in a CasADi graph as a call node, which cannot be read back from a stream. But a
stream writes each node only once, and refers to it by number afterwards. So the writer and the
reader each first pack their own call nodes, in the same order, and discard those bytes. The graphs
that follow then refer to the reader's nodes.
"""

from __future__ import annotations

import copy
import io
import pickle
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, Self, SupportsIndex

import casadi as ca
import cloudpickle

from ocp_ext.errors import ModelError
from ocp_ext.nlp.blackbox.function import BlackBoxFunction
from ocp_ext.nlp.blackbox.symbolic import black_box_behind, black_box_of, node_for
from ocp_ext.nlp.compiled import callees

_ADVICE = "ox.sweep also takes a function that builds the problem, and calls it in each worker."


class Picklable:
    """A base class whose instances plain `pickle` can send to another process."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return loads, (dumps(self),)

    # Copies would otherwise be made by pickling, and so would not share the user's symbols.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        restore: Any = getattr(twin, "__setstate__", vars(twin).update)
        restore(copy.deepcopy(self.__getstate__(), memo))
        return twin


def dumps(thing: Any) -> bytes:
    """Pickle `thing`, so that the parts that share a symbol still do after `loads`.

    Raises:
        ModelError: Some part cannot be pickled, such as a `casadi.Callback`.
    """
    # Pickle the Python objects, and set the CasADi graphs aside.
    stream = io.BytesIO()
    writer = _Writer(stream)
    try:
        writer.dump(thing)
        writer.dump_boxes()
    except (TypeError, pickle.PicklingError) as error:
        raise ModelError(
            f"The problem holds something that cannot go to another process: {error}. {_ADVICE}"
        ) from error
    # Write all the graphs to one CasADi stream.
    serializer = ca.StringSerializer()
    _introduce(serializer, [node for node, _ in writer.nodes.values()])
    for graph in writer.graphs:
        serializer.pack(graph)
    shapes = [(box.inputs, box.outputs) for box in writer.boxes]
    owners = [owner for _, owner in writer.nodes.values()]
    return pickle.dumps(
        (shapes, owners, len(writer.graphs), serializer.encode(), stream.getvalue())
    )


def loads(data: bytes) -> Any:
    """Rebuild the object that `dumps` pickled."""
    shapes, owners, count, encoded, pickled = pickle.loads(data)
    # A black box's function may refer back to the problem, so it starts empty and is filled last.
    boxes = [BlackBoxFunction.__new__(BlackBoxFunction) for _ in shapes]
    for box, shape in zip(boxes, shapes, strict=True):
        box.inputs, box.outputs = shape
    # Read the graphs, with new call nodes in the place of the writer's.
    nodes = [node_for(boxes[owner]) for owner in owners]
    serializer = ca.StringSerializer()
    deserializer = ca.StringDeserializer(serializer.encode())
    serializer.connect(deserializer)
    _introduce(serializer, nodes)
    deserializer.decode(encoded)
    graphs = [deserializer.unpack() for _ in range(count)]
    # Read the Python objects, and then the state of each black box.
    reader = _Reader(io.BytesIO(pickled))
    reader.kept = {"graph": graphs, "box": boxes}
    thing = reader.load()
    for box in boxes:
        vars(box).update(reader.load())
    return thing


def _introduce(serializer: ca.StringSerializer, nodes: Sequence[ca.Function]) -> None:
    """Pack the call nodes and discard the bytes, so that the stream knows them by number."""
    for node in nodes:
        serializer.pack(node)
        # The derivative is a callback too. It is in the graph if the model uses that derivative.
        serializer.pack(node.find_functions(0)[0].jacobian())
    serializer.encode()


class _Writer(cloudpickle.Pickler):  # type: ignore[misc]
    """Sets CasADi's graphs and the black boxes aside, and writes their numbers instead."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.graphs: list[Any] = []
        self.boxes: list[BlackBoxFunction] = []
        self.nodes: dict[str, tuple[ca.Function, int]] = {}  # by name, with the box's number

    def persistent_id(self, thing: Any) -> tuple[str, int] | None:
        if isinstance(thing, ca.MX | ca.SX | ca.Function):
            self.graphs.append(thing)
            return "graph", len(self.graphs) - 1
        return ("box", self._number(thing)) if isinstance(thing, BlackBoxFunction) else None

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, Picklable):
            return object.__reduce_ex__(thing, self.proto)
        if isinstance(thing, weakref.ref) and (target := thing()) is not None:
            return weakref.ref, (target,)  # pyomo.dae leaves some in a model's state
        return super().reducer_override(thing)

    def dump_boxes(self) -> None:
        """Write each black box. Its function may hold more graphs, and those more black boxes."""
        searched = written = 0
        while searched < len(self.graphs) or written < len(self.boxes):
            self._find_nodes(list(_functions_in(self.graphs[searched:])))
            searched = len(self.graphs)
            for box in self.boxes[written:]:
                self.dump(box.__getstate__())
                written += 1

    def _find_nodes(self, functions: Sequence[ca.Function]) -> None:
        """Record the call nodes of black boxes, and refuse any other callback."""
        for function in functions:
            if box := black_box_of(function):
                self.nodes[function.name()] = function, self._number(box)
        known = [self.boxes[owner] for _, owner in self.nodes.values()]
        for function in functions:
            if "Callback" in function.class_name() and black_box_behind(function) not in known:
                raise ModelError(
                    f"The casadi.Callback {function.name()!r} cannot go to another process, "
                    f"but calls of an ox.BlackBox can. {_ADVICE}"
                )

    def _number(self, box: BlackBoxFunction) -> int:
        """The position of a black box in `boxes`, to which it is added if it is new."""
        if box not in self.boxes:
            self.boxes.append(box)
        return self.boxes.index(box)


class _Reader(pickle.Unpickler):
    """Puts the graphs and the black boxes back in the place of their numbers."""

    kept: dict[str, list[Any]]

    def persistent_load(self, key: tuple[str, int]) -> Any:
        return self.kept[key[0]][key[1]]


def _functions_in(graphs: Sequence[Any]) -> Iterator[ca.Function]:
    """Every CasADi function that is among these graphs, or is called by them."""
    roots = [graph for graph in graphs if isinstance(graph, ca.Function) and not graph.is_null()]
    for kind in (ca.MX, ca.SX):
        if expressions := [graph for graph in graphs if isinstance(graph, kind)]:
            roots.append(ca.Function("graphs", [], expressions, {"allow_free": True}))
    for root in roots:
        yield root
        yield from callees(root)
