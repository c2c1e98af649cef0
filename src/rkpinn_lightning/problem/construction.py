"""From the user's sections to the `Statement` of a problem."""

from dataclasses import replace
from typing import Any

from ..errors import InputError, located
from ..language import Derivative, Expr, Field, Place, algebra
from .interfaces import find_interfaces, with_given
from .parts import Part, defining_parts, integral_states
from .sections.boundary import read_boundary
from .sections.by_region import read_interfaces
from .sections.reading import Reader, first_order, is_distributed
from .statement import Reduction, Statement


def read_problem(spec: dict[str, Any], reference: object, observations: object) -> Statement:
    """Read and check every section. `reference` and `observations` are as the user gave them, or None."""
    reader = Reader(spec, observations)
    equations, (boundary, periodic) = reader.equations(), read_boundary(reader)
    domain = replace(reader.domain, periodic=periodic) if periodic else reader.domain
    fields, conditions = reader.fields, [condition for part in boundary for condition in part.conditions]

    orders = reader.orders_in_time(equations, conditions)
    second_order = [index for index, order in enumerate(orders) if order == 2]
    velocities = {index: len(fields) + k for k, index in enumerate(second_order)}
    held = {leaf for expr in equations + conditions for leaf in expr.find_nested(Field)}
    floating = [k for k in range(len(fields)) if not reader.variables.time and algebra.field(k) not in held]
    equations += [algebra.integral(algebra.field(index), Place()) for index in floating]

    with located("problem.boundary"):
        reduced = [first_order(expr, fields, velocities) for expr in equations + conditions]
    integrals = integral_states(reduced, len(fields) + len(velocities))
    integral_parts = list(defining_parts(integrals, domain))
    lumped = [*sorted(reader.scope.lumped), *(v for u, v in velocities.items() if u in reader.scope.lumped)]
    lumped += [state.index for state in integrals.values()]

    with located("problem.equations"):
        reduction = Reduction(fields, velocities, integrals, domain, reader.scope, reader.written)
    equations = list(map(reduction.in_states, equations))
    equations += [algebra.field(u, Derivative(time=1)) - algebra.field(v) for u, v in velocities.items()]  # u_t = v
    boundary = [part.changed(reduction.in_states) for part in boundary]
    given = list(read_interfaces(reader))
    with located("problem.equations"):
        found = find_interfaces(reduction.written, domain, reader.scope, reader.regions, given)
    jumps = map(reduction.in_states, with_given(found, given, domain, reader.scope, reader.habitats))
    interface = Part("interface", found.faces, tuple(jump for jump in jumps if is_distributed(jump, lumped)))

    leaves = [algebra.unknown(index, unknown.guess) for index, unknown in enumerate(reader.unknowns.values())]
    # The remaining sections are read in this order, which decides the fault that is reported first.
    statement = Statement(
        initial=reader.initial(orders, velocities),
        guess=reader.functions("guess", reader.parts, [0]),
        monitors=reader.monitors(velocities),
        exact=(exact := reader.exact()),
        reference=reader.reference(reference, bool(exact)),
        observations=reader.observations(),
        spec=reader.spec,
        tables=reader.tables,
        scope=reader.scope,
        reduction=reduction,
        domain=domain,
        variables=replace(reader.variables, periodic=periodic),
        fields=fields,
        states=fields + [f"{fields[k]}_t" for k in velocities] + [f"integral_{part.name}" for part in integral_parts],
        velocities=velocities,
        lumped=lumped,
        floating=floating,
        equations=equations,
        boundary=boundary,
        interfaces=[interface] if found.faces else [],
        on_interfaces=[condition for each in given for condition in each.conditions] + [*reader.habitats.values()],
        integrals=integral_parts,
        materials=found.materials,
        conserving=list(found.equations),
        unknowns=reader.unknowns,
        functions=reader.unknown_functions,
        leaves=leaves + [function.leaf for function in reader.unknown_functions.values()],
        fixed={},
    )
    _check_all_used(statement)
    return statement


def _check_all_used(problem: Statement) -> None:
    """Refuse an unknown, or a parameter that varies, on which the solution does not depend."""
    names = [*problem.unknowns, *(function.signature for function in problem.functions.values())]
    leaves: dict[str, Expr] = {f"unknowns.{name}": leaf for name, leaf in zip(names, problem.leaves, strict=True)}
    leaves |= {f"vary.{name}": problem.variables.leaves[name] for name in problem.variables.parameters}
    for key, leaf in leaves.items():
        if not any(leaf in expr.nodes for expr in problem.conditions):
            raise InputError(f"problem.{key}: no equation or condition holds it. Use it or remove it.")
