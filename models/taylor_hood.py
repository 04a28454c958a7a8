"""Taylor-Hood elements for incompressible flow with no-slip walls, from scikit-fem."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import ocp_ext as ox

try:
    import skfem
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "The Navier-Stokes model needs scikit-fem. Install it: pip install scikit-fem",
        name="skfem",
    ) from error

Array = NDArray[np.float64]


class TaylorHood:
    """Quadratic velocity and linear pressure on the unit square, with a force on each triangle.

    A state holds the first velocity component at the inner nodes, then the second, then the
    pressure at every vertex but one. A field holds both components at all nodes.
    """

    def __init__(self, refinements: int) -> None:
        self.mesh = skfem.MeshTri.init_symmetric().refined(refinements)
        # Order 5 integrates the convection term exactly.
        self.basis = basis = skfem.Basis(self.mesh, skfem.ElementTriP2(), intorder=5)
        self.nodes: Array = basis.doflocs
        self.centers: Array = self.mesh.p[:, self.mesh.t].mean(axis=1)
        self.areas: Array = basis.dx.sum(axis=1)

        def assemble(form: Any, trial: Any = basis, test: Any = basis) -> sparse.csr_array:
            matrix = sparse.csr_array(skfem.BilinearForm(form).assemble(trial, test))
            # Rounding leaves specks where integrals vanish, which would fill the factors.
            return matrix * (abs(matrix) > 1e-12 * abs(matrix).max())

        linear, constant = map(basis.with_element, (skfem.ElementTriP1(), skfem.ElementTriP0()))
        mass = assemble(lambda u, v, _: u * v)
        d = [
            [assemble(lambda u, v, _, i=i, j=j: v.grad[i] * u.grad[j]) for j in (0, 1)]
            for i in (0, 1)
        ]
        divergence = sparse.hstack(
            [assemble(lambda u, q, _, i=i: u.grad[i] * q, test=linear)[1:] for i in (0, 1)]
        )

        self.inner = basis.complement_dofs(basis.get_dofs())
        velocities, pressures = 2 * self.inner.size, divergence.shape[0]
        self.size = int(velocities + pressures)
        embed = sparse.eye_array(basis.N, format="csc")[:, self.inner]
        self.field = field = (_twice(embed) @ sparse.eye_array(velocities, self.size)).tocsr()
        pressure = sparse.eye_array(pressures, self.size, k=velocities)
        gradient = -field.T @ divergence.T @ pressure

        self.field_mass = _twice(mass)
        self.mass = field.T @ self.field_mass @ field
        self.laplacian = field.T @ _twice(d[0][0] + d[1][1]) @ field
        self.incompressibility = gradient + gradient.T
        curl = sparse.block_array([[d[1][1], -d[1][0]], [-d[0][1], d[0][0]]])
        self.curl_squared = field.T @ curl @ field
        self.actuation = field.T @ _twice(assemble(lambda u, v, _: u * v, trial=constant))

    def evaluation(self, points: Array) -> sparse.csr_array:
        """The matrix that takes a state to its velocity at `points`, one column each."""
        return _twice(self.basis.probes(points)) @ self.field

    def quadrature(self) -> tuple[Array, Array, sparse.csr_array]:
        """Points, triangle by triangle, their weights, and the `evaluation` matrix for them."""
        points = np.asarray(self.basis.global_coordinates()).reshape(2, -1)
        return points, self.basis.dx.ravel(), self.at_quadrature(None)

    def at_quadrature(self, axis: int | None) -> sparse.csr_array:
        """The matrix from a state to its velocity, or a derivative, at the quadrature points."""
        shapes = [np.asarray(f if axis is None else f.grad[axis]) for (f,) in self.basis.basis]
        entries = np.array(shapes)  # (local nodes, triangles, points)
        rows = np.arange(entries[0].size).reshape(entries[0].shape)
        where = np.broadcast_arrays(rows, self.basis.element_dofs[:, :, None])
        scalar = sparse.csr_array((entries.ravel(), tuple(index.ravel() for index in where)))
        return _twice(scalar) @ self.field


def _twice(block: Any) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag([block, block]))


class Convection(ox.NonlinearTerm):
    """∫ (y·∇)y · v for every test function v.

    All triangles share the reference element's shape functions, so taking a state to the
    quadrature points is one dense product. Nothing is assembled during a solve.
    """

    def __init__(self, space: TaylorHood) -> None:
        self._space, basis = space, space.basis
        # Wall nodes point to a spare last entry, which is zero.
        place = np.full((2, basis.N), space.size)
        place[:, space.inner] = np.arange(2 * space.inner.size).reshape(2, -1)
        self._dofs = place[:, basis.element_dofs]  # (component, local node, triangle)
        shapes = [basis.elem.lbasis(basis.X, i) for i in range(basis.Nbfun)]
        self._values = np.array([value for value, _ in shapes]).T  # (point, local node)
        self._slopes = np.array([slope for _, slope in shapes]).reshape(len(shapes), -1).T
        self._tests = (self._values * basis.W[:, None]).T
        # From a velocity to its components along the reference axes, times the triangle's size.
        self._metric = np.ascontiguousarray(basis.mapping.invA * np.abs(basis.mapping.detA))

    def value(self, y: Array) -> Array:
        local = self._gather(y)
        return self._scatter(self._tests @ self._transport(local, local))

    def derivative(self, y: Array, dy: Array) -> Array:
        a, b = self._gather(y), self._gather(dy)
        return self._scatter(self._tests @ (self._transport(a, b) + self._transport(b, a)))

    def adjoint(self, y: Array, w: Array) -> Array:
        local, weighted = self._gather(y), self._tests.T @ self._gather(w)
        carried = weighted[:, None] * self._wind(local)
        result = self._slopes.T @ carried.reshape(2, len(self._slopes), -1)
        carrying = self._values.T @ np.einsum("cqt,caqt->aqt", weighted, self._gradient(local))
        return self._scatter(result + np.einsum("act,ant->cnt", self._metric, carrying))

    def curvature(self, y: Array, w: Array, dy: Array) -> Array:
        return self.adjoint(dy, w)  # the term is quadratic

    def expression(self, y: ca.MX) -> ca.MX:
        value, *slopes = (
            ca.DM(sparse.csc_matrix(self._space.at_quadrature(axis))) for axis in (None, 0, 1)
        )
        wind = ca.vertsplit_n(value @ y, 2)
        transport = sum(ca.repmat(wind[i], 2) * (slopes[i] @ y) for i in (0, 1))
        return value.T @ (ca.DM(np.tile(self._space.basis.dx.ravel(), 2)) * transport)

    def _gather(self, y: Array) -> Array:
        return np.asarray(np.concatenate([y, [0.0]]).take(self._dofs))

    def _scatter(self, local: Array) -> Array:
        total = np.bincount(self._dofs.ravel(), local.ravel(), self._space.size + 1)
        return np.asarray(total[:-1], dtype=float)

    def _wind(self, local: Array) -> Array:
        return np.asarray(self._values @ np.einsum("act,cnt->ant", self._metric, local))

    def _gradient(self, local: Array) -> Array:
        """(component, reference axis, point, triangle)."""
        return np.reshape(self._slopes @ local, (2, 2, len(self._values), -1))

    def _transport(self, wind: Array, carried: Array) -> Array:
        return np.asarray(np.einsum("aqt,caqt->cqt", self._wind(wind), self._gradient(carried)))
