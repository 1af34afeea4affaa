"""What a system looks like at the states that its data give: whether it can be solved, and its scales."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lsnn_lightning.equations.coefficients import CHANGES, refuse_falling, refuse_negative
from lsnn_lightning.equations.coupled import jacobian
from lsnn_lightning.equations.extent import HUGE
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.mirror import mirror_signs
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.equations.varying import points_for
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.search import doubles, scatter

POINTS = 256  # scattered in the box, beside those between the functions' landmarks
MIRRORED = 32  # states at which a mirror must hold
INSIDE = 1e-9  # of the box: a side's flux is taken this far in, in case it jumps just there
# Equal speeds come apart by the cube root of the Jacobian's rounding, or less. Complex ones differ by more.
COMPLEX = 1e-2
STILL = 1e-6  # a wave that crosses less than this share of the box in the whole run carries nothing
NOTHING = 1e-12  # a change of less than this share of a value is rounding


class SystemSurvey:
    """A `law` in the user's units, at a sample of its initial states and of those beyond its sides.

    A system has no range that its solution keeps, and fields that are each in their range may together be
    impossible, as a gas of negative pressure is. So it is judged only at states u (N, m) that really occur,
    each at its own point z (N, d+1).

    `sizes` (m,) are about the greatest |u_i| of the solution, and `spreads` (m,) about how much u_i varies,
    which for a ripple on deep water is far less. `speeds` has, by axis, the largest eigenvalue of
    (∂S/∂u)⁻¹ ∂f/∂u, or the speed at which diffusion crosses the box if that is more.
    """

    def __init__(self, law: Law) -> None:
        self.law, self._names = law, (*"xyz"[: law.dim], "t")
        self._lengths = [upper - lower for lower, upper in law.box[:-1]]
        self.u, self.z, self._flows = self._sample()
        for terms, values in (
            *((law.fluxes[axis], law.flux(self.u, axis, self.z)) for axis in range(law.dim)),
            (law.sources, law.source(self.u, self.z)),
            (law.storages, law.storage(self.u, self.z)),
            (law.diffusions, diffusion := law.diffusion(self.u, 0, self.z)),
        ):
            for row, field in (~(values.abs() < HUGE)).nonzero()[:1].tolist():
                key = terms[law.fields[field]].stated.function.key
                raise InputError(f"{key}: not finite at {self._state(row)}, a state that the data give")
        for row, field in (diffusion < -NOTHING * diffusion.amax(0)).nonzero()[:1].tolist():
            function = law.diffusions[law.fields[field]].stated.function
            raise refuse_negative(function, float(diffusion[row, field]), f"at {self._state(row)}")

        # The steps of the differences follow the sizes, which follow the speeds, so the second pass counts.
        self.sizes, responses = self.u.abs().amax(0), self._responses()
        self.sizes = self.sizes.where(self.sizes > 0, 1.0)
        for _ in range(2):
            stored = self._slopes(law.storage)
            self._check_storage(stored)
            waves = [torch.linalg.solve(stored, self._slopes(self._flux(axis))) for axis in range(law.dim)]
            roots = [torch.linalg.eigvals(each) for each in waves]
            self.speeds = [float(each.abs().max()) for each in roots]
            capacity = stored.diagonal(dim1=1, dim2=2)
            spreading = (diffusion / capacity).amax(0)
            self.sizes, self.spreads = self._sizes(capacity.median(0).values, spreading, responses)
        for axis in range(0 if law.has_diffusion else law.dim):
            self._check_real(axis, waves[axis], roots[axis])
        self.speeds = [
            max(speed, float(spreading.max()) / length)
            for speed, length in zip(self.speeds, self._lengths, strict=True)
        ]

    def mirror(self, wall: Side) -> tuple[int, ...]:
        """It is sought near the data's states, with every field stirred, since one at 0 shows no sign."""
        rows = torch.linspace(0, len(self.u) - 1, MIRRORED).long()
        u, z = self.u[rows], self._on(wall, self.z[rows])
        stirred = 0.1 * torch.stack(scatter([(0, 1)] * u.shape[1], MIRRORED), 1) * self.sizes
        return mirror_signs(lambda near: self.law.flux(near, wall.axis, z), u + stirred)

    def _sample(self) -> tuple[Tensor, Tensor, Tensor]:
        """The states, their points, and by field the greatest flow through any side."""
        law = self.law
        z = points_for(law.functions(), self._names, law.box, POINTS)
        states, points, flows = [law.initial(z[:, :-1])], [z], z.new_zeros(len(law.fields))
        for side in (side for side in law.all_sides() if side.functions):
            at = self._on(side, z)
            given = side.given(at, inner := law.initial(at[:, :-1]))
            assert given is not None
            for row, field in (~given.isfinite()).nonzero()[:1].tolist():
                state = self._described(inner[row], at[row])
                raise InputError(f"{side.functions[law.fields[field]].key}: not finite at {state}")
            flows = flows.maximum(given.abs().amax(0) * doubles([*map(side.feeds, law.fields)]))
            states.append(side.outer(inner, given))
            points.append(at)
        return torch.cat(states), torch.cat(points), flows

    def _on(self, side: Side, z: Tensor) -> Tensor:
        z = z.clone()
        z[:, side.axis] = self.law.box[side.axis][side.end] - side.outward * INSIDE * self._lengths[side.axis]
        return z

    def _flux(self, axis: int) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda u, z: self.law.flux(u, axis, z)

    def _slopes(self, term: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The Jacobian (N, m, m), with each field measured by its size."""
        return jacobian(lambda u: term(u, self.z), self.u, self.sizes) * self.sizes / self.sizes[:, None]

    def _responses(self) -> tuple[Tensor, Tensor]:
        """The least change (K, m) of a field's storage and of its flux, if it alone rises by `CHANGES`.

        Slopes would not do, since at 0 that of a root is infinite, and that of a higher power is nothing.
        """
        law, rows = self.law, torch.linspace(0, len(self.u) - 1, 4).long()
        u, z = self.u[rows], self.z[rows]
        risen = u + CHANGES[:, None, None, None] * torch.eye(u.shape[1])[:, None]

        def change(term: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
            return (term(risen, z) - term(u, z)).abs().nan_to_num(0, 0, 0).amin(2).diagonal(dim1=1, dim2=2)

        return change(law.storage), torch.stack([change(self._flux(axis)) for axis in range(law.dim)]).amax(0)

    def _sizes(
        self, capacity: Tensor, spreading: Tensor, responses: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The greatest of the data and their range, or how far the law moves a field if that is more.

        A step Δf in a field's flux, or a flow at a side, raises its storage by Δf / speed, unless its own
        flux makes up for it sooner. A source adds s · t, until decay or the waves take that away. A field
        that is still 0 may be moved by those that have just been, so it is tried again with their changes.
        """
        law, u, t_end = self.law, self.u, self.law.box[-1][1]
        width, speed = min(self._lengths), max(self.speeds)
        carried = speed * t_end if speed * t_end > STILL * width else 0.0
        depth = carried + (spreading * t_end).sqrt().clamp(max=width)
        depth = depth.where(depth > 0, width)
        decay = (-self._slopes(law.source).diagonal(dim1=1, dim2=2)).mean(0).clamp(min=0) / capacity
        lasting = 1 / (1 / t_end + decay + carried / t_end / max(self._lengths))

        def moved(u: Tensor) -> Tensor:
            steps = self._flows
            for axis in range(law.dim):
                f = law.flux(u, axis, self.z)
                step = f.nan_to_num(*[-HUGE] * 3).amax(0) - f.nan_to_num(*[HUGE] * 3).amin(0)
                steps = steps.maximum(step * (step > NOTHING * f.nan_to_num(0, 0, 0).abs().amax(0)))
            added = law.source(u, self.z).nan_to_num(0, 0, 0).square().mean(0).sqrt()
            held, passed = responses
            enough = (held >= added * lasting) & (passed.maximum(held * depth / t_end) >= steps)
            linear = (steps * t_end / depth).maximum(added * lasting) / capacity
            return CHANGES[enough.int().argmax(0)].where(enough.any(0) & (linear > 0), linear)

        sizes = u.abs().amax(0).maximum(moved(u))
        shares = torch.stack(scatter([(0, 0.5)] * len(sizes), len(u)), 1)
        for _ in law.fields:
            if not sizes.all():
                sizes = sizes.where(sizes > 0, moved(u + shares * sizes))
        sizes = sizes.where(sizes > 0, float(sizes.max()) or 1.0)
        spreads = (u.amax(0) - u.amin(0)).maximum(moved(u))
        spreads = spreads.maximum(moved(u + shares * spreads))
        return sizes, spreads.minimum(sizes).where(spreads > NOTHING * sizes, sizes)

    def _check_storage(self, stored: Tensor) -> None:
        law, own = self.law, stored.diagonal(dim1=1, dim2=2)
        for row, field in (own <= 0).nonzero()[:1].tolist():
            name = law.fields[field]
            raise refuse_falling(law.storages[name].stated.function, name, self._state(row))
        for row in (torch.linalg.det(stored / own[..., None]) < math.sqrt(NOTHING)).nonzero()[:1, 0].tolist():
            raise InputError(
                f"problem.storage: does not rise with the fields together near {self._state(row)}: "
                "the determinant of its Jacobian must be positive."
            )

    def _check_real(self, axis: int, waves: Tensor, roots: Tensor) -> None:
        apart = roots.imag.amax(1) / roots.abs().amax(1).maximum(waves.abs().amax((1, 2)) / 10)
        if (apart := apart.nan_to_num(0)).max() > COMPLEX:
            row = int(apart.argmax())
            root = complex(roots[row, roots[row].imag.argmax()])
            along = f" along {self._names[axis]}" if self.law.dim > 1 else ""
            real = root.real if abs(root.real) > COMPLEX * root.imag else 0.0
            raise InputError(
                f"problem.flux: its wave speeds{along} are complex, {real:.3g} ± {root.imag:.3g}i, at "
                f"{self._state(row)}, so the law has no stable solution. Check the signs and the data."
            )

    def _state(self, row: int) -> str:
        return self._described(self.u[row], self.z[row])

    def _described(self, u: Tensor, z: Tensor) -> str:
        """With the coordinates on which anything depends."""
        law, functions = self.law, self.law.functions()
        named = zip((*law.fields, *self._names), [*u.tolist(), *z.tolist()], strict=True)
        return ", ".join(
            f"{name} = {value + 0.0:.6g}"
            for name, value in named
            if name in law.fields or any(each.depends_on(name) for each in functions)
        )
