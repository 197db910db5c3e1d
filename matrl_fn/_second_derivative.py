"""Second derivatives, from a decomposition in double precision.

The second derivative is a form in three matrices: a weight on the result and two directions. Given
both directions this returns the result's change. Its adjoint is given the weight and the second
direction, and returns what takes the place of the first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn import _engine
from matrl_fn._eigenvalues.derivative import moved_by, share_followed, slopes_of
from matrl_fn._eigenvalues.lifting import Lifting
from matrl_fn._eigenvalues.polar_derivative import Svd, with_exact_ties
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.source import Hints
from matrl_schedules.backends.hermitian import diagonal, hermitian_part
from matrl_schedules.precision import doubled
from matrl_schedules.scalars import Scalar

# Eigenvalues this near, for their size, count as one. Dividing by their gap would lose about as
# many digits as that does, which is five or six.
_NEAR = 1e-5
_ENTRIES_AT_ONCE = 1 << 20


def second_derivative(
    given: Prepared,
    first: Tensor,
    second: Tensor,
    index: int,
    *,
    adjoint: bool,
    of_damping: tuple[bool, bool],
) -> Tensor:
    """`of_damping` says which directions are added after `clamp` or `lift`, as damping is."""
    request, first, second = given.request, doubled(first), doubled(second)
    results, saved = _engine.decomposed(given, Hints(in_double=True))
    assert saved is not None
    if request.function.family == "polar":
        saved = with_exact_ties(saved, given.dtype) if request.proper else saved
        polar = _Polar(doubled(given.matrices), Svd.of(results[0], saved))
        of_h = polar.of_proper_h if request.proper else polar.of_h
        return of_h(first, second, adjoint=adjoint) if index else polar.of_u(first, second)

    f, V, values = request.function.scalars[index], saved.basis.mT, saved.values
    G, E = (V.mH @ hermitian_part(X) @ V for X in (first, second))
    slopes, curvatures = slopes_of(f, values[..., None], request), f.derivative(values, 2) / 2
    curvatures = curvatures.masked_fill(values == 0, 0.0) if request.leaves_out else curvatures
    last: Tensor | float = 1.0
    if (moved := moved_by(request, saved)) is not None:
        followed = share_followed(values[..., None], moved[..., None])
        if not any(of_damping):
            values, slopes, curvatures = (
                values + moved,
                slopes * followed,
                curvatures * (moved == 0),
            )
        elif not of_damping[1]:
            E = E * followed
        elif not of_damping[0]:
            G, last = (G, followed) if adjoint else (G * followed, last)
    differences, lifting = _Differences(f, values, slopes, curvatures), Lifting.of(request, saved)
    if lifting is None:
        return V @ (differences.applied(G, E) * last) @ V.mH
    if not any(of_damping):
        differences = differences._replace(slopes=lifting.held(slopes))
    own = G if adjoint or of_damping[0] else lifting.pushed(G)
    out = differences.applied(own, E if of_damping[1] else lifting.pushed(E)) * last
    if adjoint and not of_damping[0]:
        out = lifting.pulled(out)
    if not any(of_damping):
        # The lift itself bends, and that moves every eigenvalue but the lowest.
        rates, bend = torch.diag_embed(diagonal(differences.slopes)), lifting.bend(values, E)
        left, right = (rates, bend) if adjoint else (bend, rates)
        out = out + (left.conj() * G).real.sum((1, 2), keepdim=True) * right
    return V @ out @ V.mH


class _Differences(NamedTuple):
    """Second divided differences, from the first ones and half the second derivative."""

    function: Scalar
    values: Tensor
    slopes: Tensor
    curvatures: Tensor

    def applied(self, G: Tensor, E: Tensor) -> Tensor:
        """Entry (i, j) is the sum over k of f[i, k, j] (G[i, k] E[k, j] + E[i, k] G[k, j]).

        Where i and j lie apart, f[i, k, j] is (f[i, k] - f[k, j]) / (i - j), and products do it.
        """
        half = (self.slopes * G) @ E - G @ (self.slopes * E)
        gaps = self.values[..., None] - self.values[:, None]
        out = (half - half.mH) / gaps
        sizes = self._sizes(self.values)
        if self.function.power > 1:
            # The function bends little near zero, so a gap counts against the largest eigenvalue.
            sizes = sizes.amax(-1, keepdim=True)
        near = gaps.abs() <= _NEAR * torch.maximum(sizes[..., None], sizes[:, None])
        for pairs in near.nonzero().split(max(1, _ENTRIES_AT_ONCE // G.shape[-1])):
            member, i, j = pairs.unbind(1)
            terms = G[member, i] * E[member, j].conj() + E[member, i] * G[member, j].conj()
            out[member, i, j] = (self._through_each(member, i, j) * terms).sum(-1)
        return out

    def _through_each(self, member: Tensor, i: Tensor, j: Tensor) -> Tensor:
        """f[i, k, j] for every k, by way of the wider of k's two gaps."""
        values, slopes, curvatures = self.values[member], self.slopes, self.curvatures
        to_i, to_j = (values - self.values[member, end, None] for end in (i, j))
        is_j = to_j.abs() >= to_i.abs()
        gap = torch.where(is_j, to_j, to_i)
        rise = torch.where(is_j, slopes[member, i], slopes[member, j]) - slopes[member, i, j, None]
        mean = (curvatures[member] + curvatures[member, i, None] + curvatures[member, j, None]) / 3
        return torch.where(gap.abs() <= _NEAR * self._sizes(values), mean, rise / gap)

    def _sizes(self, values: Tensor) -> Tensor:
        """For each eigenvalue, the distance over which the function bends there."""
        return torch.ones_like(values) if self.function.kind == "exp" else values.abs()


class _Polar(NamedTuple):
    A: Tensor
    svd: Svd

    def of_u(self, G: Tensor, E: Tensor) -> Tensor:
        """Differentiating A = U H and U^H U = I twice leaves the first derivative's own equation.

        It is its own adjoint.
        """
        A, svd, U = self.A, self.svd, self.svd.U
        if svd.is_wide:
            return _Polar(A.mH, svd._replace(U=U.mH)).of_u(G.mH, E.mH).mH
        turn_g, turn_e = svd.of_u(G), svd.of_u(E)
        inward = U @ hermitian_part(turn_g.mH @ turn_e)
        h_g, h_e = svd.of_h(G, adjoint=False), svd.of_h(E, adjoint=False)
        return svd.of_u(inward @ (U.mH @ A) - turn_g @ h_e - turn_e @ h_g) - inward

    def of_proper_h(self, G: Tensor, E: Tensor, *, adjoint: bool) -> Tensor:
        """The product rule on H = U^H A. A proper U is smooth even where H is singular."""
        turn = self.svd.of_u
        if adjoint:
            W = hermitian_part(G)
            return self.of_u(self.A @ W, E) + turn(E @ W) + turn(E) @ W
        return hermitian_part(self.of_u(G, E).mH @ self.A + turn(G).mH @ E + turn(E).mH @ G)

    def of_h(self, G: Tensor, E: Tensor, *, adjoint: bool) -> Tensor:
        """Differentiating H H = A^H A twice gives H Y + Y H = G^H E + E^H G - H_G H_E - H_E H_G.

        That leaves out the null space of a wide matrix. There Y follows from H = A^H K A, in which
        K = (A A^H)^(-1/2).
        """
        svd, (L, V) = self.svd, self.svd.vectors()
        h_e, K = svd.of_h(E, adjoint=False), (L * svd.inverse_values().mT) @ L.mH

        def beyond(rows: Tensor) -> Tensor:
            return rows - rows @ V @ V.mH

        def solved(R: Tensor) -> Tensor:
            rows = V.mH @ R
            Y = V @ (rows @ V * svd.inverse_sums()) @ V.mH
            if not svd.is_wide:
                return Y
            return Y + 2 * hermitian_part(V @ (beyond(rows) * svd.inverse_values()))

        if adjoint:
            W = hermitian_part(G)
            Y = solved(W)
            out = 2 * (E @ Y - svd.of_h(h_e @ Y, adjoint=True))
            return out + 2 * K @ beyond(beyond(E) @ W) if svd.is_wide else out
        out = solved(2 * hermitian_part(G.mH @ E - svd.of_h(G, adjoint=False) @ h_e))
        return out + 2 * hermitian_part(beyond(G).mH @ K @ beyond(E)) if svd.is_wide else out
