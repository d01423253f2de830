"""The partial derivatives of a problem in one entry of `args`, by central differences."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._checks import finite_array
from ..._core.derivatives.estimate import Estimate
from ..._core.derivatives.stencil import CENTRAL, ONE_SIDED
from ..._core.model.arrays import CLEAR, TINY, Array, finite, largest
from ..._core.model.point import Point
from ..calls import unescaping
from ..functions import Functions
from .expansion import ACCURATE, SHORTER, Expansion

USABLE = 1e-4  # relative error beyond which other units are tried for an entry that is zero
UNITS = 1e3 ** np.arange(1, 11)  # those units, and their inverses


class Parameter:
    """`args[index]` of the functions in `owners`: "fun", and the numbers of dict constraints."""

    def __init__(self, given: Functions, index: int, owners: Sequence[Any] | None) -> None:
        self.given = given
        self.index = index
        dicts = {i: _args(c) for i, c in enumerate(given.constraints) if isinstance(c, Mapping)}
        places: dict[Any, Any] = {"fun": given.args, **dicts}
        unlike = []
        if owners is None:  # by default, the dicts with other `args` are left out
            for i, args in dicts.items():
                if len(args) != len(given.args) or not all(map(_same, args, given.args)):
                    unlike.append(i)
            owners = [owner for owner in places if owner not in unlike]
        if not owners or any(owner not in places for owner in owners):
            raise ValueError(f"`of` must name some of {list(places)}, got {owners!r}")
        self.places = {owner: places[owner] for owner in owners}
        if any(index >= len(args) for args in self.places.values()):
            raise ValueError(f"`index` is {index}, but the `args` of {list(owners)} are too few")
        self.original, *others = (args[index] for args in self.places.values())
        self.value = finite_array(self.original, f"`args[{index}]`")
        is_value = partial(_same, self.original)
        # Dicts that are passed the same value among other `args` may or may not mean the parameter.
        self.ambiguous = [i for i in unlike if any(map(is_value, dicts[i]))]
        if not all(map(is_value, others)):
            raise ValueError(f"`of` names functions whose `args[{index}]` differ")

    def _moved(self, entry: int, step: float) -> Functions:
        """The functions, with one entry of the parameter changed."""
        change = np.zeros(self.value.shape)
        change.flat[entry] = step
        value = np.array(self.value + change)
        new = value if isinstance(self.original, np.ndarray) or value.ndim else float(value)
        if hasattr(self.original, "iloc"):  # pandas keeps its labels
            new = self.original + change
        given = self.given
        index = self.index
        args = {k: (*a[:index], new, *a[index + 1 :]) for k, a in self.places.items()}
        constraints = [
            {**c, "args": args[i]} if i in args else c for i, c in enumerate(given.constraints)
        ]
        return given._replace(args=args.get("fun", given.args), constraints=tuple(constraints))

    @unescaping
    def partials(self, at: Expansion) -> tuple[Array, float]:
        """The derivatives of (the Lagrangian's gradient, the constraints, f), and their error.

        They form an (n + m + 1) x p matrix, and the error is relative.
        """
        point = at.point
        typical_x = at.typical_x
        # The size of the terms of each output, which sets its rounding and its weight in errors.
        level = typical_x @ at.terms(typical_x) or 1.0
        terms = np.r_[
            level / typical_x, point.J.abs_dot(typical_x) + TINY**0.5, level + abs(point.f)
        ]
        sizes = abs(self.value.ravel())
        partials = np.zeros((len(sizes), len(terms)))
        errors = 0 * sizes
        with np.errstate(all="ignore"):
            for entry, size in enumerate(sizes.tolist()):
                partials[entry], errors[entry] = self._estimate(at, entry, size, terms)
        if not finite(partials):
            raise ValueError(f"the functions must be finite on both sides of `args[{self.index}]`")
        # An entry with no effect gives only rounding, so errors count beside the largest effect.
        effects = abs(partials / terms).max(axis=1) * np.where(sizes, sizes, largest(sizes) or 1)
        return partials.T, largest(np.minimum(errors, 1.0) * effects) / (largest(effects) + TINY)

    def _estimate(
        self, at: Expansion, entry: int, size: float, terms: Array
    ) -> tuple[Array, float]:
        """The derivatives in an entry of this size, for the best of several guesses at its unit.

        Their relative error comes second.
        """
        # An entry at zero is only raised, since it may be a weight or a variance.
        nodes = at.relative_step * (CENTRAL if size else ONE_SIDED).ravel()
        here = _outputs(at.point, at.v)
        noise = at.problem.accuracy.eps * terms
        noise[: len(at.x)] += at.noise(at.typical_x)

        def change(step: float) -> Array:
            with at.posed(self._moved(entry, step)) as (problem, _):
                point = problem.point(at.x, probe=True)
            return _outputs(point, at.v) - here if point else np.nan * here

        def estimate(unit: float) -> tuple[Estimate, float]:
            steps = list(unit * nodes)
            found = Estimate.of(steps, list(map(change, steps)), noise)
            error = max(found.error / terms) / max(abs(found.derivative) / terms)
            return found, np.nan_to_num(error, nan=np.inf)

        first, least = estimate(size or 1.0)
        best = first.derivative
        # An entry at zero tries smaller units, or larger ones if its error is all from rounding.
        units: Any = 1 / UNITS
        if size:
            units = [1.0] * (size < 1) + [size / k for k in SHORTER if first.changed.any()]
        elif least > USABLE and not first.truncation.any():
            units = UNITS if estimate(UNITS[-1])[0].changed.any() else ()
        for unit in units:
            if least <= (ACCURATE if size else USABLE):
                break
            new, error = estimate(unit)
            # A long step may pass a kink, so it counts only if rounding hid its derivative before.
            hidden = (abs(new.derivative - first.derivative) <= CLEAR * first.error).all()
            credible = unit <= max(size, 1.0) or (hidden and error <= USABLE)
            if credible and error < least:
                best = new.derivative
                least = error
        return best, least


def _outputs(point: Point, v: Array) -> Array:
    return np.concatenate((point.lagrangian_gradient(v), point.constraints, [point.f]))


def _args(constraint: Mapping[str, Any]) -> tuple[Any, ...]:
    args = constraint.get("args", ())
    return tuple(args) if isinstance(args, tuple | list) else (args,)


def _same(a: Any, b: Any) -> bool:
    return a is b or np.array_equal(a, b)
