"""A small compiler from a formula in scalars to a few loops over the points.

`scalar_graph` lists the formula's operations, and `run_stages` does them on arrays, a stage at a time. Where the stages
end, and how XLA is made to give each of them one loop, depends on the device: see cpu.py and gpu.py.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Primitive

from jaxbacklund.jaxtools.batches import batch_shape
from jaxbacklund.jaxtools.devices import varying_like

COSTLY = (lax.div_p, lax.sqrt_p, lax.integer_pow_p)  # XLA does not fuse these into more than one user
Work = Callable[[list[Array]], list[Array]]


class Node(NamedTuple):
    """An operation on earlier nodes. Without a primitive it is a constant, or else the input at that position."""

    primitive: Primitive | None
    operands: tuple[int, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()
    constant: Any = None
    position: int | None = None
    size: int = 0  # the bytes of an operation's result


class Graph(NamedTuple):
    """Nodes in the order of the formula, by their number, and the results among them."""

    nodes: dict[int, Node]
    results: list[int]
    structure: Any


def _shortcut(node: Node, nodes: list[Node]) -> int | None:
    """Return the operand that the node equals, if any. Only a 0 written into the formula counts as one."""
    if node.primitive is None:
        return None
    name, constants = node.primitive.name, [nodes[i].constant for i in node.operands]
    if name in ("broadcast_in_dim", "stop_gradient", "copy"):
        return node.operands[0]
    for side, constant in enumerate(constants):
        if constant is not None and name == "mul" and constant[0] in (0, 1):
            return node.operands[side if constant[0] == 0 else 1 - side]
        if constant is not None and constant[0] == 0 and (name in ("add", "add_any") or (name, side) == ("sub", 1)):
            return node.operands[1 - side]
        if constant is not None and constant[0] == 0 and name == "neg":
            return node.operands[0]
    return None


def scalar_graph(formula: Callable[..., Any], arguments: Any) -> Graph:
    """Trace formula(*arguments), for a pytree of scalars, without repeats, trivial steps or unused results."""
    with jax.disable_jit():  # which inlines the functions of jax.numpy
        traced, shapes = jax.make_jaxpr(formula, return_shape=True)(*arguments)
    nodes: list[Node] = []
    numbers: dict[Node, int] = {}

    def add(node: Node) -> int:
        if node.primitive is lax.convert_element_type_p and nodes[node.operands[0]].constant:
            node = Node(None, constant=(nodes[node.operands[0]].constant[0], dict(node.options)["new_dtype"]))
        if (same := _shortcut(node, nodes)) is not None:
            return same
        if node not in numbers:
            numbers[node] = len(nodes)
            nodes.append(node)
        return numbers[node]

    def constant(value: Any, variable: Any) -> int:
        return add(Node(None, constant=(np.asarray(value).item(), variable.aval.dtype)))

    def read(variable: Any) -> int:
        return constant(variable.val, variable) if isinstance(variable, Literal) else known[variable]

    known = {variable: add(Node(None, position=i)) for i, variable in enumerate(traced.jaxpr.invars)}
    known |= {
        variable: constant(x, variable) for variable, x in zip(traced.jaxpr.constvars, traced.consts, strict=True)
    }
    for step in traced.jaxpr.eqns:
        (result,), operands, options = step.outvars, tuple(map(read, step.invars)), tuple(step.params.items())
        known[result] = add(Node(step.primitive, operands, options, size=result.aval.dtype.itemsize))
    results = [read(variable) for variable in traced.jaxpr.outvars]
    used = set(results)
    for number in reversed(range(len(nodes))):
        if number in used:
            used.update(nodes[number].operands)
    return Graph({number: nodes[number] for number in sorted(used)}, results, jax.tree.structure(shapes))


class Program(NamedTuple):
    """A traced formula. A place is the number of steps that come before it."""

    graph: Graph
    points: dict[int, int]  # the nodes of the inputs that belong to a point, by their position
    steps: list[int]  # the operations that depend on those. The others are redone in each stage
    last_use: dict[int, int]  # the place of the last step that reads a node, or the end for a result


def program(formula: Callable[..., Any], options: tuple[Any, ...], tables: Any, points: Sequence[Array]) -> Program:
    """Trace formula(*options, *tables, *points), which sees each table as nested lists of scalars."""
    leaves, structure = jax.tree.flatten(tables)
    shapes = tuple(x.shape[points[0].ndim :] for x in leaves)
    return _program(formula, options, structure, shapes, len(points), leaves[0].dtype)


@lru_cache(maxsize=64)
def _program(formula: Callable[..., Any], options: Any, structure: Any, shapes: Any, count: int, dtype: Any) -> Program:
    scalar = jax.ShapeDtypeStruct((), dtype)
    tables = jax.tree.map(lambda _: scalar, structure.unflatten([np.zeros(shape).tolist() for shape in shapes]))
    graph, entries = (
        scalar_graph(partial(formula, *options), (*tables, *[scalar] * count)),
        len(jax.tree.leaves(tables)),
    )
    inputs = {node.position - entries: number for number, node in graph.nodes.items() if node.position is not None}
    points = {position: number for position, number in inputs.items() if position >= 0}
    varying = set(points.values())
    for number, node in graph.nodes.items():
        if varying.intersection(node.operands):
            varying.add(number)
    steps = sorted(varying.difference(points.values()))
    last_use = {i: place for place, number in enumerate(steps) for i in graph.nodes[number].operands}
    return Program(graph, points, steps, last_use | dict.fromkeys(graph.results, len(steps)))


class Stage(NamedTuple):
    """The nodes that a stage reads from memory, and those that it writes."""

    reads: list[int]
    writes: list[int]


def _stages(program: Program, ends: Iterable[int]) -> Iterator[Stage]:
    """Yield the stages that end at these places."""
    varying = {*program.points.values(), *program.steps}
    for start, end in pairwise((0, *ends)):
        inside = program.steps[start:end]
        reads = varying.intersection(i for number in inside for i in program.graph.nodes[number].operands)
        yield Stage(sorted(reads.difference(inside)), [number for number in inside if program.last_use[number] >= end])


def run_stages(
    program: Program,
    ends: Iterable[int],
    tables: Any,
    points: Sequence[Array],
    loop: Callable[[Work, list[Array]], list[Array]],
) -> Any:
    """Return the formula's results at all points. The tables' leading axes broadcast against the points.

    The stages end at the given places. loop(work, inputs) returns work(inputs) for one, in a form that suits XLA.
    """
    rank = points[0].ndim
    shape = batch_shape((tables, points), rank)
    flat = [x.reshape(*x.shape[:rank], -1) for x in jax.tree.leaves(tables)]
    entries = [(x, i) for x in flat for i in range(x.shape[-1])]
    known = {number: jnp.broadcast_to(points[position], shape) for position, number in program.points.items()}
    for stage in _stages(program, ends):
        results = loop(partial(_compute, program.graph, entries, stage), [known[number] for number in stage.reads])
        known.update(zip(stage.writes, results, strict=True))
    last = Stage(list(known), program.graph.results)
    return program.graph.structure.unflatten(_compute(program.graph, entries, last, list(known.values())))


def _compute(graph: Graph, entries: list[tuple[Array, int]], stage: Stage, inputs: list[Array]) -> list[Array]:
    """Return what a stage writes, as plain operations on arrays of the inputs' shape."""
    known, shape = dict(zip(stage.reads, inputs, strict=True)), inputs[0].shape
    needed, pending = set(), list(stage.writes)
    while pending:
        if (number := pending.pop()) not in needed and number not in known:
            needed.add(number)
            pending += graph.nodes[number].operands
    for number in sorted(needed):
        node = graph.nodes[number]
        if node.primitive:
            result = node.primitive.bind(*(known[i] for i in node.operands), **dict(node.options))
        elif node.position is None:
            result = varying_like(lax.full(shape, *node.constant), inputs)
        else:
            entry = lax.index_in_dim(*entries[node.position], axis=-1, keepdims=False)
            result = lax.broadcast_in_dim(entry, shape, range(entry.ndim))
        if node.primitive in COSTLY:
            # This changes no bit, and gives the costly operation a single user.
            result = lax.reduce_precision(result, jnp.finfo(result.dtype).nexp, jnp.finfo(result.dtype).nmant)
        known[number] = result
    return [known[number] for number in stage.writes]
