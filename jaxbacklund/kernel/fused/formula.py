"""A field and its derivatives at one point, as formulas in real scalars.

Only the first column of M(r) and the border are formed from r. Since M(r) K p = M(K r) p, the other columns follow by
the recurrence (16).
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import chain, combinations_with_replacement, zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbacklund.kernel.distance import (
    Block,
    difference_of_square,
    distance_on_pair,
    divide_by_sum,
    divide_on_pair,
    subtract_product,
    subtract_term,
)
from jaxbacklund.kernel.fields import FieldSpec, SolvedSystem
from jaxbacklund.kernel.general import Derivatives
from jaxbacklund.kernel.quotient import Weights
from jaxbacklund.numerics.linalg import abs2


class Complex(NamedTuple):
    """A complex number as two reals, since XLA does not vectorise its own. A right operand may be real."""

    real: Any
    imag: Any

    def __add__(self, other: Any) -> "Complex":  # type: ignore[override]
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real - other.real, self.imag - other.imag)
        return Complex(self.real - other, self.imag)

    def __mul__(self, other: Any) -> "Complex":  # type: ignore[override]
        if isinstance(other, Complex):
            a, b = self
            return Complex(a * other.real - b * other.imag, a * other.imag + b * other.real)
        return Complex(self.real * other, self.imag * other)

    def conj(self) -> "Complex":
        """Return the conjugate."""
        return Complex(self.real, -self.imag)

    def plus(self, a: "Complex", b: "Complex") -> "Complex":
        """Return self + a b, in an order that makes four fused multiply-adds."""
        return Complex(self.real + a.real * b.real - a.imag * b.imag, self.imag + a.real * b.imag + a.imag * b.real)

    def minus(self, a: "Complex", b: "Complex") -> "Complex":
        """Return self - a b, likewise."""
        return Complex(self.real - a.real * b.real + a.imag * b.imag, self.imag - a.real * b.imag - a.imag * b.real)


class Packed:
    """The same with one of XLA's own complex numbers, of which a GPU's kernel can take twice as many."""

    def __init__(self, z: Array) -> None:
        self.z, self.real, self.imag = z, z.real, z.imag

    @classmethod
    def of(cls, real: Array, imag: Array) -> "Packed":
        """Return the number with these parts."""
        return cls(lax.complex(real, imag))

    def __add__(self, other: Any) -> "Packed":
        return Packed(self.z + other.z) if isinstance(other, Packed) else Packed.of(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Packed":
        return Packed(self.z - other.z) if isinstance(other, Packed) else Packed.of(self.real - other, self.imag)

    def __mul__(self, other: Any) -> "Packed":
        if isinstance(other, Packed):
            return Packed(self.z * other.z)
        return Packed.of(self.real * other, self.imag * other)

    def conj(self) -> "Packed":
        """Return the conjugate."""
        return Packed.of(self.real, -self.imag)

    def plus(self, a: "Packed", b: "Packed") -> "Packed":
        """Return self + a b."""
        return self + a * b

    def minus(self, a: "Packed", b: "Packed") -> "Packed":
        """Return self - a b."""
        return self - a * b


def total(terms: Iterable[Any]) -> Any:
    """Return the sum, without the leading 0 that `sum` would add."""
    return reduce(operator.add, terms)


Coefficients = list[Any]


class Distance:
    """The table of divided differences of r, by (26). Its first row `r` is r mod P.

    A polynomial is the list of its coefficients in the Newton basis (24), two for each pair of roots.
    """

    def __init__(self, mu: Sequence[Array], gap2: Sequence[Array], rho2: Array, zeta: Array) -> None:
        self.mu = mu
        self.pairs = [distance_on_pair(*pair, rho2, zeta) for pair in zip(mu, gap2, strict=True)]
        self.table: dict[tuple[int, int], Block] = {}
        n = len(mu)
        # One diagonal at a time, so that the processor has independent divisions to overlap.
        for i, j in ((i, i + d) for d in range(1, n) for i in range(n - d)):
            ends = self.pairs[i], self.pairs[j]
            above: Any = difference_of_square(*ends) if j == i + 1 else (0.0,) * 4
            for k in range(i + 1, j):
                above = subtract_term(above, self.table[i, k], self.table[k, j])
            self.table[i, j] = divide_by_sum(above, *ends)
        first = self.pairs[0]
        self.r = [first.mean, first.slope, *(c for j in range(1, n) for c in self.table[0, j][1::2])]

    def divide(self, p: Coefficients) -> Coefficients:
        """Return p/r mod P, by forward substitution in Leibniz's rule."""
        q: Coefficients = []
        for j, pair in enumerate(self.pairs):
            a, b = p[2 * j : 2 * j + 2]
            for i in range(j):
                a, b = subtract_product(a, b, (q[2 * i], q[2 * i + 1]), self.table[i, j])
            q += divide_on_pair(a, b, pair)
        return q

    def _times(self, p: Coefficients, heights: Sequence[Any]) -> Coefficients:
        """Return (K - c) p, given mu - c for every pair. The basis goes on past P with the same pairs."""
        result, n = [], len(self.pairs)
        for j, (a, b) in enumerate(zip(p[::2], p[1::2], strict=True)):
            even = a * heights[j % n] + b * self.pairs[j % n].gap2
            result += [even + p[2 * j - 1] if j else even, a + b * heights[j % n]]
        return result

    def reciprocals(self) -> tuple[Coefficients, Coefficients]:
        """Return 1/r and (K - ζ)/r, which are 2 ∂r/∂ρ² and -∂r/∂ζ."""
        inverse = self.divide([1.0] + [0.0] * (len(self.r) - 1))
        return inverse, self._times(inverse, [pair.t for pair in self.pairs])

    def log_slopes(self) -> tuple[Array, Array]:
        """Return the derivatives of ln Π r(K_i) in ρ² and in ζ."""
        # On a pair the product is the root of q² - 4 t² gap2, with q = mean² + slope² gap2.
        terms = [(p.mean * p.mean + p.slope * p.slope * p.gap2, p, (1 / p.norm) ** 2) for p in self.pairs]
        return total(q * w for q, _, w in terms), 2 * total((2 * p.gap2 - q) * p.t * w for q, p, w in terms)

    def slope_in_P(self) -> Coefficients:
        """Return E/(2r), which δP multiplies in (27), where r² = (K - ζ)² + ρ² + P E."""
        size = len(self.r)
        square: Coefficients = [0.0] * (2 * size)
        for j in reversed(range(size // 2)):
            heights = [0.0 if i == j else mu - self.mu[j] for i, mu in enumerate(self.mu)]
            padded = self.r + [0.0] * size
            odd = [x + self.r[2 * j + 1] * y for x, y in zip(self._times(square, heights), padded, strict=True)]
            parts = zip(self._times(odd, heights), square, padded, strict=True)
            square = [x - self.pairs[j].gap2 * last + self.r[2 * j] * y for x, last, y in parts]
        E = square[size:]
        if size == 2:
            E[0] = E[0] - 1
        return [x / 2 for x in self.divide(E)]


class Fixed(NamedTuple):
    """What derivatives leave alone."""

    mu: Any
    gap2: Any
    frame: Any  # centre and scale


class Tables(NamedTuple):
    """The spacetime as real matrices, each of which multiplies a vector that belongs to the point."""

    forms: Any  # times r: the first column of M and the border, real and imaginary parts in turn
    constants: Any  # times 1: the polynomials A, B and the upper half of their Bézout matrix, likewise
    excess: Any  # times E/(2r): δr of (27). This and the next are 0, and serve derivatives alone.
    excess_top: Any  # times (K - ζ)/r²: -δ ln Π r(K_i) of (28)


def tables(w: Weights, spec: FieldSpec) -> tuple[Tables, Fixed]:
    """Arrange the weights for the formulas, in the precision asked for."""

    def parts(rows: Array) -> Array:
        return jnp.stack([rows.real, rows.imag], axis=1).reshape(-1, rows.shape[1])

    bezout = w.bezout[np.triu_indices(w.A.size if spec.field.needs_sigma else 0)]
    excess = (w.quotient.excess[:, None, None] * w.quotient.products()[0]).sum(0)
    forms, constants = jnp.concatenate([w.matrix[:, :, 0], w.border], axis=1).T, jnp.concatenate([w.A, w.B, bezout])
    fixed = Fixed(w.quotient.mu, w.quotient.gap2, jnp.stack([w.centre, w.scale]))
    arranged = Tables(parts(forms), parts(constants[:, None]), excess, excess[-1:]), fixed
    return jax.tree.map(lambda x: x.astype(spec.dtype), arranged)


def _forms(matrix: Any, r: Sequence[Array]) -> list[Array]:
    """Multiply by `Tables.forms`, skipping the entries that vanish by their degree."""
    n = len(r) // 2
    first = [k for i in range(n) for k in (i, n)] + [n - l for l in range(n + 1) for _ in "ri"]
    return [
        total(row[k] * r[k] for k in reversed(range(start, 2 * n))) for row, start in zip(matrix, first, strict=True)
    ]


def _complex(spec: FieldSpec, parts: Sequence[Array]) -> list[Any]:
    return [(Packed.of if spec.packed else Complex)(*z) for z in zip(parts[::2], parts[1::2], strict=True)]


def _eliminate(rows: list[list[Complex]]) -> tuple[list[list[Complex]], Complex]:
    """Eliminate the first column. Return the other rows and the pivot. The last row is the border, never a pivot."""
    best, *others = rows
    for row in others[:-1][:2]:
        # Adding a much larger row bounds the multipliers as a swap would, for half the work. Two candidates
        # suffice: three entries do not vanish together, not even on the equator, where symmetry can cancel one.
        weight = jnp.where(abs2(row[0]) > 4 * abs2(best[0]), jnp.ones_like(row[0].real), 0)
        best = [x + y * weight for x, y in zip(best, row, strict=True)]
    inverse = best[0].conj() * (1 / abs2(best[0]))
    scaled = [x * inverse for x in best[1:]]
    return [[x.minus(row[0], y) for x, y in zip(row[1:], scaled, strict=True)] for row in others], best[0]


def _solve(rows: list[list[Complex]], v: list[Complex]) -> tuple[Complex, list[Complex], list[Complex]]:
    """From rows (M | right sides) return the first solution's end, v · each solution and factors of det M."""
    rows, pivots = [*rows, v + [v[0] * 0] * (len(rows[0]) - len(v))], []
    if len(v) == 1:
        X = rows[0][1] * rows[0][0].conj()
        (border,), pivot = _eliminate(rows)
        return X * (1 / abs2(pivot)), [x * -1 for x in border], [pivot]
    while len(rows) > 3:
        rows, pivot = _eliminate(rows)
        pivots.append(pivot)
    # Cramer's rule is as accurate for the last two rows, and has a shorter chain of dependent operations.
    (a, b, *upper), (c, d, *lower), (p, q, *border) = rows
    determinant = (a * d).minus(b, c)
    inverse = determinant.conj() * (1 / abs2(determinant))
    solutions = [((d * e).minus(b, f), (a * f).minus(c, e)) for e, f in zip(upper, lower, strict=True)]
    products = [(x * -1).plus((p * y).plus(q, z), inverse) for x, (y, z) in zip(border, solutions, strict=True)]
    return solutions[0][1] * inverse, products, [determinant, *pivots]


class _Inputs(NamedTuple):
    """All through which the point and the spacetime enter the linear system, in the spacetime's own scale."""

    forms: Any
    constants: Any
    log_norm: Any  # a change of ln Π r(K_i)
    rho2: Any
    zeta: Any


def _field(spec: FieldSpec, scale: Array, distance: Distance, x: _Inputs) -> tuple[Array, ...]:
    """Set up the systems (14) and (21), solve them, and return the field."""
    n = len(distance.pairs)
    forms, constants = _complex(spec, x.forms), _complex(spec, x.constants)
    A, B, border = constants[:n], constants[n : 2 * n], forms[n:]
    columns = [forms[:n]]
    for l in range(n - 1):
        last = columns[-1]
        shifted = [B[0] * border[l], *(last[i - 1].plus(B[i], border[l]) for i in range(1, n))]
        columns.append([z.minus(a, last[-1]) for z, a in zip(shifted, A, strict=True)])
    v = [z - x.zeta if l == n - 1 else z + 1 if l == n - 2 else z for l, z in enumerate(border[:n])]
    columns.append(B)
    if spec.field.needs_sigma:
        upper = dict(zip(combinations_with_replacement(range(n), 2), constants[2 * n :], strict=True))
        columns.append([total(upper[min(i, j), max(i, j)] * v[j] for j in range(n)) for i in range(n)])
    X, products, pivots = _solve([list(row) for row in zip(*columns, strict=True)], v)
    # In turns, so that the product cannot overflow far away.
    factors: Any = zip_longest([pair.norm for pair in distance.pairs], [1 / abs2(z) for z in pivots], fillvalue=1)
    determinant2 = (1 - x.log_norm) / reduce(operator.mul, chain(*factors))
    factors = zip_longest(pivots, [1 / jnp.sqrt(pair.norm) for pair in distance.pairs], fillvalue=1)
    determinant = reduce(operator.mul, chain(*factors)) * (1 - x.log_norm / 2)
    sigma = None
    if spec.field.needs_sigma:
        sigma = (products[1] - total(a * z for a, z in zip(A, border, strict=False)) - border[n]).real
    solved = SolvedSystem(X, products[0], determinant, determinant2, sigma, A[-1], B[-1], x.rho2, x.zeta)
    return spec.real_parts(solved, scale)


def _start(spec: FieldSpec, t: Tables, fixed: Fixed, rho: Array, zeta: Array) -> tuple[Distance, Callable, _Inputs]:
    """Return r at the point, the field as a function of the system's inputs, and those inputs."""
    rho2, zeta = spec.scaled_point(fixed.frame[0], fixed.frame[1], rho, zeta)
    distance = Distance(fixed.mu, fixed.gap2, rho2, zeta)
    inputs = _Inputs(_forms(t.forms, distance.r), [row[0] for row in t.constants], jnp.zeros_like(zeta), rho2, zeta)
    return distance, lambda x: _field(spec, fixed.frame[1], distance, x), inputs


def field_values(
    spec: FieldSpec, derivatives: Derivatives, t: Tables, fixed: Fixed, rho: Array, zeta: Array
) -> list[Any]:
    """Return a list with the field's real parts, then those of each of its derivatives in the coordinates."""
    if len(derivatives) < 2:
        return _with_slopes(spec, derivatives[0] if derivatives else (), t, fixed, rho, zeta)
    lower, one = partial(field_values, spec, derivatives[:-1], t, fixed), jnp.ones_like(rho)
    along = [(lambda x: lower(x, zeta), (rho,), (one,)), (lambda x: lower(rho, x), (zeta,), (one,))]
    results = [jax.jvp(*along[axis]) for axis in derivatives[-1]]
    return [*results[0][0], *(parts for _, changes in results for parts in changes)]


def _with_slopes(spec: FieldSpec, axes: tuple[int, ...], t: Tables, fixed: Fixed, rho: Array, zeta: Array) -> list[Any]:
    """Return the field, then its first derivatives. Those of r come from (27), at less cost than from its table."""
    distance, field, inputs = _start(spec, t, fixed, rho, zeta)
    if not axes:
        return [field(inputs)]
    (inverse, cosine), log_slopes = distance.reciprocals(), distance.log_slopes()
    ones = jnp.ones_like(rho), jnp.ones_like(zeta)
    rates = jax.jvp(partial(spec.scaled_point, *fixed.frame), (rho, zeta), ones)[1]
    results = []
    for axis in axes:
        name, slope, factor = [("rho2", inverse, 0.5), ("zeta", cosine, -1.0)][axis]

        def moved(forms: Any, log_norm: Array, x: Array, name: str = name) -> tuple[Array, ...]:
            return field(inputs._replace(forms=forms, log_norm=log_norm, **{name: x}))

        changes = _forms(t.forms, slope), log_slopes[axis] * (1 / factor), ones[0] * (1 / factor)
        value, change = jax.jvp(moved, (inputs.forms, inputs.log_norm, getattr(inputs, name)), changes)
        results.append([x * (factor * rates[axis]) for x in change])
    return [value, *results]


def _varied(spec: FieldSpec, t: Tables, fixed: Fixed, rho: Array, zeta: Array) -> tuple[Callable, Tables, Tables]:
    """Return the field as a function of what each table's product adds, those products at 0, and the vectors."""
    distance, field, inputs = _start(spec, t, fixed, rho, zeta)
    vectors = Tables(
        distance.r, [jnp.ones_like(rho)], distance.slope_in_P(), distance.divide(distance.reciprocals()[1])
    )

    def varied(added: Tables) -> tuple[Array, ...]:
        parts = zip(inputs.forms, added.forms, _forms(t.forms, added.excess), strict=True)
        constants = [x + y for x, y in zip(inputs.constants, added.constants, strict=True)]
        forms = [total(part) for part in parts]
        return field(inputs._replace(forms=forms, constants=constants, log_norm=-added.excess_top[0]))

    return varied, Tables(*([jnp.zeros_like(rho)] * len(rows) for rows in t)), vectors


def field_jvp(spec: FieldSpec, t: Tables, fixed: Fixed, change: Tables, rho: Array, zeta: Array) -> tuple[Array, ...]:
    """Return the change of the field that a change of the tables brings."""
    varied, zeros, vectors = _varied(spec, t, fixed, rho, zeta)
    added = [
        [total(x * y for x, y in zip(row, vector, strict=True)) for row in rows]
        for rows, vector in zip(change[1:], vectors[1:], strict=True)
    ]
    return jax.jvp(varied, (zeros,), (Tables(_forms(change.forms, vectors.forms), *added),))[1]


def field_vjp(
    spec: FieldSpec, t: Tables, fixed: Fixed, rho: Array, zeta: Array, *cotangents: Array
) -> tuple[Tables, Tables]:
    """Return the gradient of Σ cotangents · field in each table, as the two factors of an outer product."""
    varied, zeros, vectors = _varied(spec, t, fixed, rho, zeta)
    return jax.vjp(varied, zeros)[1](cotangents)[0], vectors
