"""A spacetime as one header for C, C++ and CUDA.

The template metric.h holds the tensors. Its two innermost functions are the fused kernel's own formula, with the
spacetime's numbers filled in.
"""

import math
import os
import re
import textwrap
import unicodedata
from collections import Counter
from functools import partial
from importlib.resources import files
from string import Template
from typing import Any

import jax
import numpy as np

from jaxbacklund import __version__
from jaxbacklund.core.spacetime import Spacetime, SpacetimeStatus, critical_points
from jaxbacklund.fitting.result import FitResult
from jaxbacklund.inputs import InputError
from jaxbacklund.io.output import packed_write
from jaxbacklund.io.text import PathLike
from jaxbacklund.jaxtools.compiling import quick_jit
from jaxbacklund.jaxtools.tracing import is_concrete, standard_promotion
from jaxbacklund.kernel.fields import METRIC, FieldSpec
from jaxbacklund.kernel.fused import formula
from jaxbacklund.kernel.fused.compiler import Graph, Node, scalar_graph
from jaxbacklund.numerics.series import barycentric_weights
from jaxbacklund.physics import regular
from jaxbacklund.physics.coordinates import Spheroidal
from jaxbacklund.physics.model import Model, split_model
from jaxbacklund.physics.surface import Surface, outline_stretch

_SPEC = FieldSpec(METRIC, squared=True, dtype=np.dtype(float))
_ERRORS = {
    "axis": "the largest error of the Ernst potential on the axis",
    "exterior": "the largest error of g_tt, g_tphi/M and e^{2k} outside the star",
    "held_out": "the largest of these on data that the fit did not use",
}

# JAX's primitives in C. The template defines the functions that start with the prefix.
_FORMS = {
    "add": "({0} + {1})",
    "add_any": "({0} + {1})",
    "sub": "({0} - {1})",
    "mul": "({0} * {1})",
    "div": "({0} / {1})",
    "neg": "(-{0})",
    "square": "({0} * {0})",
    "abs": "fabs({0})",
    "sqrt": "sqrt({0})",
    "lt": "{prefix}_less({0}, {1})",
    "gt": "{prefix}_less({1}, {0})",
    "le": "(1.0 - {prefix}_less({1}, {0}))",
    "ge": "(1.0 - {prefix}_less({0}, {1}))",
    "select_n": "{prefix}_choose({0}, {2}, {1})",
    "convert_element_type": "{0}",
}
_LONGEST = 60  # characters of a term that is written into the one expression that uses it


def export_c(path: PathLike, model: Model, prefix: str = "jb", *, title: str = "") -> None:
    """Write a spacetime as a header for C99, C++ and CUDA that needs only math.h.

    The header has the metric and its derivatives, the Christoffel symbols and the 3+1 split. Its opening comment gives
    the star, the units, the conventions and the fit's error. The file is replaced atomically.

    Args:
        path: The file to write, such as "star.h".
        model: A fit, or a spacetime, which has no star to be inside of.
        prefix: The start of every name in the header, as in `jb_metric`. Headers with different prefixes can be
            included together.
        title: Any text for the opening comment.

    Raises:
        InputError: If the prefix is no C identifier, the spacetime is traced or NaN, or the file cannot be written.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"export_c(path, model) needs the name of a file first, not a {type(path).__name__}.")
    text = c_header(model, prefix, title)
    with packed_write(path) as file:
        file.write(text.encode("ascii"))


@standard_promotion
def c_header(model: Model, prefix: str, title: str) -> str:
    """Return the text of the header."""
    st, surface = split_model(model)
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9]){0,39}_?", prefix):
        raise InputError(
            f"The prefix {prefix!a} cannot start a name in C. Give a letter, then up to 39 letters, digits or single "
            "underscores."
        )
    if not is_concrete(st, surface):
        raise InputError("A header holds plain numbers. Export one spacetime at a time, outside jit, vmap and grad.")
    if int(st.status) > SpacetimeStatus.REDUCED or not np.isfinite(st.A).all():
        raise InputError("There is no metric to export: the spacetime is not finite. Its status gives the cause.")
    tables, (M, J, kappa2) = jax.tree.map(lambda x: np.asarray(x).tolist(), _numbers(st))
    K, prefix = np.asarray(critical_points(st)), prefix.removesuffix("_")
    text = Template(files(__package__).joinpath("metric.h").read_text("ascii")).substitute(
        jb=prefix,
        values=_kernel(tables, (), ["g"], prefix),
        slopes=_kernel(tables, ((0, 1),), ["g", "g_s", "g_zeta"], prefix),
        count=K.size,
        **{name: _literal(x) for name, x in {"M": M, "J": J, "kappa2": kappa2, "near": regular.NEAR}.items()},
        size2=_literal(float(st.scale) ** 2),
        critical_s=_initialiser(K.imag**2),
        critical_zeta=_initialiser(K.real),
        nodes=_initialiser(regular.NODES),
        weights=_initialiser(barycentric_weights(regular.NODES)),
        **_inside(surface),
    )
    return _opening_comment(model, st, surface, M, J, str(title)) + text


@partial(quick_jit, level=0)
def _numbers(st: Spacetime) -> tuple[tuple[formula.Tables, formula.Fixed], tuple[jax.Array, ...]]:
    return formula.tables(st.prepared().weights, _SPEC), (st.M, st.J, Spheroidal.of(st).kappa2)


def _kernel(tables: tuple[formula.Tables, formula.Fixed], derivatives: tuple, outputs: list[str], prefix: str) -> str:
    """Return the statements that fill arrays with the metric, or with it and its derivatives, at s = ρ² and ζ."""
    point = [jax.ShapeDtypeStruct((), float)] * 2
    graph = scalar_graph(partial(formula.field_values, _SPEC, derivatives, *tables), point)
    return _statements(graph, ["s", "zeta"], [f"{name}[{i}]" for name in outputs for i in range(4)], prefix)


def _inside(surface: Surface | None) -> dict[str, str]:
    """Return the numbers of the test for the star's interior."""
    known = surface is not None and bool(np.isfinite(surface.rho_e + surface.zeta_p))
    rho_e, zeta_p, stretch = (
        (surface.rho_e, surface.zeta_p, outline_stretch(surface)) if surface and known else (1, 1, [1, 1])
    )
    numbers = {"rho_e": _literal(rho_e), "zeta_p": _literal(zeta_p), "stretch": _initialiser(stretch)}
    return numbers | {"has_surface": str(int(known)), "rays": str(len(stretch))}


def harmless(text: str) -> str:
    """Return one line of printable ASCII that cannot end a C comment, open one, or hold a trigraph or a backslash."""

    def spelled(match: re.Match[str]) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(match[0], ""))
        if greek:
            return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
        return " " if match[0] in "\t\n\r" else f"<U+{ord(match[0]):04X}>"

    printable = re.sub(r"[^ -~]|\\", spelled, text)
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", printable)


def _opening_comment(model: Model, st: Spacetime, surface: Surface | None, M: float, J: float, title: str) -> str:
    """Return the start of the comment, which the template continues and closes."""
    lines = [f"The exact vacuum metric outside a rotating star, written by jaxbacklund {__version__}."]
    lines += [title] if title else []
    lines += ["", "THE STAR", f"  M = {M:.15g}, J = {J:.15g}, in a spacetime of order {st.n}"]
    if surface is None:
        lines.append("  Its surface is not known, so no point counts as inside.")
    else:
        lines.append(
            f"  Equator at rho = {float(surface.rho_e):.15g}, north pole at zeta = {float(surface.zeta_p):.15g}"
        )
    lines += _of_fit(model) if isinstance(model, FitResult) else ["", "UNITS", "  G = c = 1, lengths in the unit of M."]
    wrapped = (textwrap.wrap(harmless(line), 112, subsequent_indent="  ") or [""] for line in lines)
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for parts in wrapped for line in parts)


def _of_fit(result: FitResult) -> list[str]:
    star, in_km = result.observables, result.unit == "km"
    lines = [] if star is None else [f"  R_circ = {float(star.R_circ):.10g}, Omega = {float(star.Omega):.10g}"]
    if in_km:
        spin = "" if star is None else f", radius {float(result.radius):.7g} km, {float(result.frequency):.7g} Hz"
        lines.append(f"  {float(result.mass):.7g} solar masses{spin}")
    km = f"lengths and times in km. One solar mass is {result.constants.solar_mass:.10g} km."
    lines += [
        "",
        "UNITS",
        f"  G = c = 1, {km if in_km else 'lengths in the unit of M above, as in the data of the star.'}",
    ]
    lines += ["", "THE FIT", f"  Method: {result.method}" + ("" if result.valid else ". INVALID: do not trust it.")]
    errors = {meaning: getattr(result.errors, name) for name, meaning in _ERRORS.items()}
    known = [f"  {float(error):.2e} is {meaning}" for meaning, error in errors.items() if error is not None]
    lines += known or ["  Its error is not known, since there were no data to compare it with."]
    return lines + [f"  {line}" for line in result.explain().splitlines()]


def _literal(value: Any) -> str:
    """Return a number in C, with every digit."""
    number = float(value)
    text = "NAN" if math.isnan(number) else "INFINITY" if math.isinf(number) else repr(abs(number))
    return f"(-{text})" if number < 0 else text


def _initialiser(values: Any) -> str:
    """Return the braces that fill an array."""
    numbers = ", ".join(_literal(x).strip("()") for x in np.asarray(values))
    return "{\n" + textwrap.fill(numbers, 116, initial_indent=" " * 4, subsequent_indent=" " * 4) + "}"


def _expression(node: Node, operands: list[str], prefix: str) -> str:
    name = str(node.primitive)
    if name != "integer_pow":
        return _FORMS[name].format(*operands, prefix=prefix)
    power = dict(node.options)["y"]
    product = f"({' * '.join(operands * abs(power)) or '1.0'})"
    return product if power >= 0 else f"(1.0 / {product})"


def _statements(graph: Graph, inputs: list[str], outputs: list[str], prefix: str) -> str:
    """Return the body of a function that computes the graph from variables named `inputs` into `outputs`."""
    uses = Counter([*graph.results, *(i for node in graph.nodes.values() for i in node.operands)])
    terms: dict[int, str] = {}
    lines: list[str] = []
    for number, node in graph.nodes.items():
        if node.primitive is None:
            terms[number] = _literal(node.constant[0]) if node.position is None else inputs[node.position]
            continue
        terms[number] = _expression(node, [terms[i] for i in node.operands], prefix)
        if uses[number] > 1 or len(terms[number]) > _LONGEST:
            name = f"v{len(lines)}"
            lines.append(f"const double {name} = {_bare(terms[number])};")
            terms[number] = name
    lines += [f"{output} = {_bare(terms[number])};" for output, number in zip(outputs, graph.results, strict=True)]
    return "\n".join(f"  {line}" for line in lines)


def _bare(term: str) -> str:
    """Drop the parentheses around a whole term."""
    return term[1:-1] if term.startswith("(") else term
