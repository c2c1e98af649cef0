"""The weak form of a system of second order, derived from the equations as they were written.

In  rest + div F = 0  the outermost derivatives give the flux F. Tested against a function φ, that is

    ∫ (rest φ - F·∇φ) + ∮ F·n φ = 0.

A boundary condition that holds a normal derivative is natural: it is solved for that derivative, which it replaces in
F·n. A condition on values is essential: it takes the place of an equation, for each φ that is not zero on its face.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import RunError
from ..geometry import Face
from ..language import ONE, TIME, VALUE, ZERO, Array, Derivative, Expr, Field, algebra
from ..language.evaluation import evaluate_on
from .interfaces import derivatives_in_space, diffuses, pair_equations, time_first
from .parts import Part
from .problem import Problem
from .scales import Scales

WHOLE = Part("", (), ())
_CANCELLED = 1e-9  # the share of a coefficient that round-off may leave
_PROBES = 64  # points on a face at which a coefficient is seen not to vanish


class NoWeakForm(RunError):
    """The Galerkin form cannot serve a problem. The message says why."""


class Integrand(NamedTuple):
    """A term of an `equation`: the integral over a `part` of `expr` times a derivative of the `test` function.

    The equations are numbered as the problem's are, and followed by those that define its integrals. An `essential`
    condition holds wherever the test of its part does.
    """

    equation: int
    part: Part
    test: Derivative
    expr: Expr
    essential: bool = False


def flux_and_rest(equation: Expr, weight: Expr, dim: int) -> tuple[list[Expr], Expr]:
    """A `weight` times an equation with deferred derivatives, as div(flux) + rest, by the rule a·f' = (a·f)' - a'·f."""
    factors = {leaf: algebra.expand(algebra.partial(equation, leaf), dim) for leaf in derivatives_in_space(equation)}
    fluxes, transport, flux, rest, divisor = {}, {}, [ZERO] * dim, [], ONE
    for leaf, factor in factors.items():
        operand = algebra.expand(leaf.operand, dim)
        if any(each.derivative.order for each in operand.fields) or algebra.switches_in_space(operand):
            fluxes[leaf], divisor = operand, factor if algebra.switches_in_space(factor) else divisor
        elif not factor.uses("field", "coordinate"):  # a flux of transport, which keeps the balance exact
            transport[leaf] = operand
    fluxes |= transport if divisor is ONE else {}
    for leaf, operand in fluxes.items():
        if divisor not in (ONE, factors[leaf]):  # as a heat capacity does, a factor that jumps must divide them all
            raise NoWeakForm("its derivatives have different factors that jump")
        factor = weight * (factors[leaf] if divisor is ONE else ONE)
        flux[leaf.axis] += factor * operand
        rest.append(-algebra.differentiate(factor, leaf.axis, dim) * operand)
    others = algebra.expand(algebra.substitute(equation, dict.fromkeys(fluxes, ZERO)), dim)
    return flux, algebra.add([*rest, weight * others / divisor])


class WeakForm:
    """The weak form of a problem on a box. Making it raises `NoWeakForm` if there is none.

    Attributes:
        states: The state that each equation is for, which decides its test functions.
        multipliers: The states that enforce a constraint, as a pressure does. They need a coarser space.
        integrands: All the terms.
    """

    def __init__(self, problem: Problem, scales: Scales) -> None:
        self._problem, self._scales = problem, scales
        self._field_of = {velocity: field for field, velocity in problem.velocities.items()}
        if not (problem.dim in (1, 2, 3) and problem.domain.is_box and problem.order == 2):
            raise NoWeakForm("it needs equations of second order in space, on a box of up to three dimensions")
        if problem.on_interfaces:
            raise NoWeakForm("it takes no conditions on interfaces, and no field that ends at one")
        self._pair()
        self._fluxes, self.integrands = dict[int, list[Expr]](), list[Integrand]()
        for number, equation in enumerate(problem.equations):
            if number < len(problem.reduction.written) and problem.is_distributed(equation):
                self.integrands += self._by_parts(number)
            elif number in self.states:
                self.integrands.append(Integrand(number, WHOLE, VALUE, equation))
            else:
                self.integrands += self._support(equation)
        for number, part in enumerate(problem.integrals, start=len(problem.equations)):
            self.integrands.append(Integrand(number, part._replace(conditions=()), VALUE, part.conditions[0]))
        for face in problem.domain.faces:
            self.integrands += self._on_face(face) if face.side and face.side.axis not in problem.periodic else ()
        self.integrands += self._gauges()
        if any(leaf.derivative.order > 1 for each in self.integrands for leaf in each.expr.fields):
            raise NoWeakForm("a second derivative stands in a condition, or in an equation that is not linear in it")

    def _field(self, leaf: Field) -> int:
        """The state that a leaf belongs to. A velocity counts as its field."""
        return self._field_of.get(leaf.index, leaf.index)

    def _pair(self) -> None:
        """Find the state that each equation is for."""
        problem, written = self._problem, len(self._problem.reduction.written)
        # A velocity counts as its field, whose rate it is.
        leaves = (leaf for each in problem.equations for leaf in each.fields if leaf.index in self._field_of)
        rates = {leaf: algebra.field(self._field(leaf), leaf.derivative._replace(time=1)) for leaf in leaves}
        equations = [algebra.substitute(equation, rates) for equation in problem.equations[:written]]
        self.states = pair_equations(equations, problem.lumped, problem.dim)
        if len(numbers := list(self.states)) < sum(map(problem.is_distributed, equations)):
            raise NoWeakForm("there are more equations than fields")
        own = {k: [n.derivative for n in equations[k].fields if n.index == s] for k, s in self.states.items()}
        self._diffusing = {s: k for k, s in self.states.items() if diffuses(own[k], problem.dim)}
        sloped = [{self._field(n) for n in equation.fields if n.derivative.order} for equation in problem.equations]
        self.multipliers = [s for k, s in self.states.items() if s not in self._diffusing and sloped[k]]
        self.multipliers = [state for state in self.multipliers if any(state in each for each in sloped)]
        for number, state in self.states.items():
            if state in self.multipliers and (state in problem.initial or sloped[number] - set(self._diffusing)):
                raise NoWeakForm(f"no equation diffuses '{problem.states[state]}' along every axis")
        # The equations that remain are for velocities, for fields of time alone, and for integrals.
        last = len(problem.equations) - len(problem.velocities)
        self.states |= dict(enumerate(problem.velocities.values(), start=last))
        self._integrals = [state.index for state in problem.reduction.integrals.values()]
        self.states |= dict(enumerate(self._integrals, start=len(problem.equations)))
        scalar, lumped = set(range(last)) - set(numbers), sorted(set(problem.lumped) - set(self.states.values()))
        if len(scalar) > len(lumped):  # some only fix a constant, or hold a body in place
            scalar = {k for k in scalar if {leaf.index for leaf in problem.equations[k].fields} - set(self._integrals)}
        if len(scalar) != len(lumped):
            raise NoWeakForm("the fields of time alone do not have one equation each")
        self.states |= zip(sorted(scalar), lumped, strict=True)

    def _by_parts(self, number: int) -> Iterator[Integrand]:
        problem = self._problem
        flux, rest = flux_and_rest(time_first(problem.reduction.written[number]), problem.variables.metric, problem.dim)
        rest, *self._fluxes[number] = (problem.at_current_values(problem.reduction.in_states(e)) for e in (rest, *flux))
        yield Integrand(number, WHOLE, VALUE, rest)
        yield from (Integrand(number, WHOLE, Derivative((a,)), -part) for a, part in enumerate(self._fluxes[number]))

    def _spring(self, state: int, part: Part, test: Derivative, stretch: Expr) -> Integrand:
        """A force in the equation of a state, as large as its other terms where the `stretch` is of order one."""
        number = next(number for number, own in self.states.items() if own == self._field_of.get(state, state))
        size = self._scales.residual(self._problem.equations[number]) * self._problem.domain.volume
        return Integrand(number, part._replace(conditions=()), test, size * stretch)

    def _support(self, condition: Expr) -> Iterator[Integrand]:
        """Springs that stand for a surplus condition on an integral. Under consistent data they carry no load."""
        problem, amplitudes = self._problem, self._scales.amplitudes
        integral = condition.fields[0].index
        part, stretch = problem.integrals[self._integrals.index(integral)], condition / self._scales.residual(condition)
        for leaf in (leaf for leaf in part.conditions[0].fields if leaf.index not in problem.lumped):
            share = algebra.partial(part.conditions[0], leaf) * (amplitudes[leaf.index] / amplitudes[integral])
            yield self._spring(leaf.index, part, leaf.derivative.spatial, stretch * share)

    def _gauges(self) -> Iterator[Integrand]:
        """Springs that hold a pressure at the centre, if nothing else fixes its constant."""
        held = {leaf for condition in self._problem.conditions for leaf in condition.fields}
        centre = WHOLE._replace(point=tuple(self._problem.domain.bounds.mean(axis=1).tolist()))
        for state in (state for state in self.multipliers if algebra.field(state) not in held):
            yield self._spring(state, centre, VALUE, algebra.field(state) / self._scales.amplitudes[state])

    def _on_face(self, face: Face) -> Iterator[Integrand]:
        """The essential conditions on a side of the box, and the flux through it under the natural ones."""
        assert face.side
        (axis, end), problem = face.side, self._problem
        normal = {algebra.normal(k): algebra.constant((2 * end - 1) * (k == axis)) for k in range(problem.dim)}
        parts = [part for part in problem.boundary if face in part.faces]
        free = algebra.substitute(ONE - algebra.add(part.test for part in parts), normal)
        for part in [*parts, *([Part("free", (), (), free)] if self._probe(free, face).any() else [])]:
            place = Part("", (face,), (), algebra.substitute(part.test, normal))
            switches = algebra.switches_along(place.test, TIME, *map(algebra.coordinate, range(problem.dim)))
            if any(node.uses("time") or len(node.find(algebra.Coordinate)) > 1 for node in switches):
                raise NoWeakForm(f"the edge of boundary.{part.name} moves, or does not run along an axis")
            fluxes = {number: (2 * end - 1) * flux[axis] for number, flux in self._fluxes.items()}
            conditions = [algebra.substitute(algebra.substitute(c, {part.test: ONE}), normal) for c in part.conditions]
            conditions = [each for each in conditions if each is not ZERO]  # as one part of a cross product is
            conditions.sort(key=lambda condition: any(leaf.derivative.order for leaf in condition.fields))
            waiting = dict(self._diffusing)  # the equations that lack a condition, by state
            while conditions:
                condition = conditions.pop(0)
                leaf, slope = self._pivot(condition, place, waiting, part.name)
                number = waiting.pop(self._field(leaf))
                if leaf.derivative.order:
                    solved = {leaf: -algebra.substitute(condition, {leaf: ZERO}) / slope}
                    fluxes = {key: algebra.substitute(flux, solved) for key, flux in fluxes.items()}
                    conditions = [algebra.substitute(other, solved) for other in conditions]
                else:  # the conditions of two faces add up at a corner, so their slopes must have one sign
                    condition = condition / float(self._probe(slope, face, place.test).mean())
                    yield Integrand(number, place, VALUE, algebra.apply("where", place.test, condition, ZERO), True)
                    del fluxes[number]
            for number, flux in fluxes.items():
                own = (n for n in flux.fields if self._field(n) == self.states[number] and axis in n.derivative.axes)
                for leaf in own:  # which needs no condition only if its coefficient vanishes, as a diffusivity may
                    left = self._probe(algebra.partial(flux, leaf), face, place.test)
                    whole = self._probe(algebra.partial(self._fluxes[number][axis], leaf), face, place.test)
                    if np.abs(left).max() > _CANCELLED * np.abs(whole).max():
                        raise NoWeakForm(f"the conditions on {face.names[0]} do not fix the flux through it")
                yield Integrand(number, place, VALUE, algebra.apply("where", place.test, flux, ZERO))

    def _pivot(self, condition: Expr, place: Part, waiting: dict[int, int], name: str) -> tuple[Field, Expr]:
        """The normal derivative that a condition fixes, or the value if it holds no derivative, and its slope."""
        (face,), sloped = place.faces, any(leaf.derivative.order for leaf in condition.fields)
        assert face.side
        wanted = Derivative((face.side.axis,)) if sloped else VALUE
        for leaf in (n for n in condition.fields if n.derivative.spatial == wanted and self._field(n) in waiting):
            slope = algebra.partial(condition, leaf)
            smooth = not any(switch.uses("time", "field") for switch in filter(algebra.jumps, slope.nodes))
            if smooth and not (sloped and leaf in slope.fields) and self._probe(slope, face, place.test).all():
                return leaf, slope
        raise NoWeakForm(f"a condition of boundary.{name} fixes neither a value nor a normal derivative of its own")

    def _probe(self, expr: Expr, face: Face, test: Expr = ONE) -> Array:
        """An expression at typical values of the states, where a test holds on a face. What is not finite is 0."""
        if isinstance(expr, algebra.Constant):
            return np.array([expr.value])
        typical, problem = self._scales.offsets + 0.6 * self._scales.amplitudes, self._problem
        frozen = algebra.substitute(expr, {leaf: algebra.constant(typical[leaf.index]) for leaf in expr.fields})
        points, times = problem.domain.boundary([face], _PROBES, [0]), problem.variables.times([0.1, 0.55, 1])
        values, holds = (evaluate_on(each, points, times).nan_to_num(0, 0, 0).numpy() for each in (frozen, test))
        return np.asarray(values[holds != 0] if holds.any() else values)
