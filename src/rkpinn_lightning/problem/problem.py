"""A differential equation with its domain and data, checked and put in first-order form."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ..errors import InputError, RunWarning, check_names, located
from ..language import Array, Expr, algebra, complex_parts
from ..plain import keys_that_require_grad, plain
from ..tables import Source as TableSource, Table, resolve_paths
from ..tables.source import TABLES
from ..text_files import read_yaml
from .construction import read_problem
from .roughness.features import Features
from .roughness.singularities import Singularity, find_singularities
from .sections.data import compare_origins, read_points
from .sections.families import corners
from .sections.reading import observable
from .statement import Statement
from .transforms.substitution import with_leaves

Source = str | float | Callable[..., Any]
Data = str | os.PathLike[str] | Mapping[str, Any] | Table

_SPEC_KEYS = (
    *("fields", "vectors", "complex", "domain", "axisymmetric", "regions", "time", "parameters", "vary", "unknowns"),
    *("tables", "define", "equations", "initial", "terminal", "guess", "boundary", "interfaces", "monitor", "exact"),
)
"""The sections that are not tables, in the order in which they are saved."""

_EXAMPLES = {
    "fields": "[u]",
    "domain": "{box: [[0, 1]]}",
    "time": "[0, 1]",
    "equations": "[u_t = u_xx]",
    "initial": "{u: sin(pi*x)}",
    "boundary": "{all: u = 0}",
}
KEYS = list(dict.fromkeys([*_EXAMPLES, *_SPEC_KEYS, *TABLES]))  # the usual ones first
_NEEDS = {"initial": "time", "terminal": "time", "boundary": "domain", "domain": "boundary"}


class Problem(Statement):
    """The equations to be solved. The arguments are the keys under `problem:` in a config.

    A callable may stand for any expression. It is given tensors for whatever its arguments are
    named after, as in `lambda x, t: ...` or, for an equation, `lambda u_t, u_xx: u_t - u_xx`.

    A field of second order in time gets its velocity as a further unknown, and each integral in the equations is one
    too. `states` names the fields and then these. A network has `inputs` inputs, and `outputs` outputs: one for each
    state, in each material. A problem is not changed once it is made. `Statement` lists what it holds.

    Args:
        fields: The name of each unknown function, or `w(t)` for one of time alone.
        domain: A `box`, `cube`, `ball` or `polygon`, with any `holes`. Ordinary differential equations have none.
        time: The start and the end. A steady problem has none.
        equations: One equation for each field, and any scalar conditions. Or those of each region, and of the `rest`.
        initial: The initial value of each field, and of each velocity, such as `u_t`.
        boundary: For each part of the boundary its conditions, or `periodic` or `free`.
        parameters: Named constants.
        define: Named expressions.
        monitor: Expressions whose integrals over the domain are followed in time.
        exact: The exact solution. It is used only to measure errors.
        reference: In place of `exact`, a table of values, or `series`.
        unknowns: Constants to be learnt, and functions such as `a(x)`, each with a first guess.
        observations: The table of measurements that they are learnt from: its path, or a mapping with its `file`.
        terminal: In place of `initial`, the values at the end.
        guess: Where the iteration for a steady problem starts.
        complex: The fields that are complex. `fields` then has both parts, as `psi.re` and `psi.im`.
        regions: Named shapes, each 1 inside and 0 outside.
        tables: Tabulated functions, as in `{"air(t)": "air.csv"}`.
        vary: Parameters that become inputs of the solution, each with its range, as in `{"nu": [0.01, 0.1]}`.
        vectors: The fields that have a component along each axis. `fields` then has those, as `u.x` and `u.y`.
        axisymmetric: Whether the domain is the section of a body of revolution, with the radius `r` and the axis `z`.
        interfaces: Conditions between regions, as in `{"steel to rest": "-k*T_n = (T - other(T))/R"}`, or at `x == 0`.

    Raises:
        InputError: If anything is wrong, naming the key and the fix.

    Example:
        >>> rod = Problem(
        ...     fields=["u"],
        ...     domain={"box": [[0, 1]]},
        ...     time=[0, 1],
        ...     equations=["u_t = 0.1*u_xx"],
        ...     initial={"u": "sin(pi*x)"},
        ...     boundary={"all": "u = 0"},
        ... )
        >>> rod.states, rod.inputs
        (['u'], 2)
    """

    def __init__(
        self,
        *,
        fields: Sequence[str],
        domain: Mapping[str, Any] | None = None,
        time: Sequence[float | str] | None = None,
        equations: Source | Sequence[Source] | Mapping[str, Source | Sequence[Source]],
        initial: Mapping[str, Source] | None = None,
        boundary: Mapping[str, Source | Sequence[Source]] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        define: Mapping[str, Source] | None = None,
        monitor: Mapping[str, Source] | None = None,
        exact: Mapping[str, Source] | None = None,
        reference: Data | None = None,
        unknowns: Mapping[str, Any] | None = None,
        observations: Data | None = None,
        terminal: Mapping[str, Source] | None = None,
        guess: Mapping[str, Source] | None = None,
        complex: Sequence[str] | None = None,
        regions: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
        vary: Mapping[str, Any] | None = None,
        vectors: Sequence[str] | None = None,
        axisymmetric: bool | None = None,
        interfaces: Mapping[str, Source | Sequence[Source]] | None = None,
    ) -> None:
        arguments = locals()
        given = {key: arguments[key] for key in _SPEC_KEYS}
        spec = {key: plain(value) for key, value in given.items() if value is not None}
        with located("problem"):
            _check_keys(spec)
        for key in keys_that_require_grad(given, "problem"):
            advice = "only its value is used, and no gradient reaches it. To learn it, list it under 'unknowns'."
            warnings.warn(f"{key}: {advice}", RunWarning, stacklevel=2)
        vars(self).update(vars(read_problem(spec, reference, observations)))
        compare_origins(self.tables)

    @classmethod
    def from_dict(cls, spec: object) -> Self:
        """The problem that a config's `problem:` section describes.

        Args:
            spec: The constructor's arguments, as a mapping.

        Returns:
            The problem. A missing or misspelt key is an `InputError`.
        """
        with located("problem"):
            if not isinstance(spec, Mapping):
                raise InputError(f"expected keys such as {', '.join(_EXAMPLES)}.")
            check_names(spec, KEYS)
        return cls(**{"fields": None, "equations": None, **spec})

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """The problem in a config file. Its other sections are not read.

        Args:
            path: The YAML file. The paths of its tables are relative to its folder.

        Returns:
            The problem.
        """
        with located(path):
            return cls.from_dict(resolve_paths(read_yaml(Path(path)).get("problem"), Path(path).parent))

    @cached_property
    def singularities(self) -> list[Singularity]:
        """The corners and edges at which the solution may lack second derivatives."""
        return find_singularities(self)

    @cached_property
    def features(self) -> Features:
        """Where the data jump or are narrow."""
        return Features(self)

    def given(self, values: Array) -> Self:
        """A copy of the problem whose unknown constants, and then its unknown functions' coefficients, are `values`."""
        leaves = [algebra.unknown(index, values[place]) for index, place in enumerate(self.places)]
        return with_leaves(self, leaves=leaves) if leaves else self

    def member(self, values: Array) -> Self:
        """The member of this family in which the parameters have some values. They are `fixed` in it."""
        variables = replace(self.variables, parameters={}, logarithmic=frozenset())
        return with_leaves(self, fixed=self.variables.parameter_leaves(values), variables=variables, reference=None)

    def member_at(self, shares: Array) -> Self:
        """The member of this family in which the parameters are at some shares of their ranges."""
        return self.member(self.variables.parameters_at(shares))

    def corner_members(self) -> list[Self]:
        """The members at up to eight corners of the parameters' ranges. There are none unless this is a family."""
        return [self.member_at(corner) for corner in corners(len(self.variables.parameters)) if len(corner)]

    present = Statement.at_current_values  # a released name

    def expression(self, source: object) -> Expr:
        """Read a real expression in the solution, such as `u_t^2 + u_x^2`."""
        return self._observable(complex_parts.real(self.scope.scalar(source)))

    def expressions(self, source: object) -> list[Expr]:
        """Read an expression in the solution, as a list of itself or, if it is complex, of its two parts."""
        return list(map(self._observable, self.scope.parts(source)))

    def _observable(self, expr: Expr) -> Expr:
        return self.at_current_values(observable(expr, self.domain, self.variables, self.fields, self.velocities))

    def read_points(
        self, path: Path | Mapping[str, Any], optional: Sequence[str] | Mapping[str, Sequence[str]] = ()
    ) -> Table:
        """Read a table with a column for each variable, all of whose points lie in the problem's range."""
        return read_points(TableSource.of(path, self.scope.number), self.domain, self.variables, self.fields, optional)


def _check_keys(spec: Mapping[str, Any]) -> None:
    """Refuse a problem that lacks a key which its others call for, or that has two which clash."""
    needed = {"fields": "", "equations": ""}
    needed |= {other: f" Without it there can be no '{key}'." for key, other in _NEEDS.items() if key in spec}
    if "time" not in spec and "domain" not in spec:
        needed |= {"time": " Or, for a steady problem, add 'domain'."}
    if "time" in spec and "terminal" not in spec:
        needed |= {"initial": " For a steady problem, leave out 'time'."}
    for key, example in _EXAMPLES.items():
        if key in needed and key not in spec:
            raise InputError(f"'{key}' is missing. Add it, as in '{key}: {example}'.{needed[key]}")
    if "initial" in spec and "terminal" in spec:
        raise InputError(
            "values at both ends of the time span are not supported. Keep 'initial' or 'terminal', or write the"
            " problem as a steady one with time as a coordinate."
        )
    if spec.get("vary") and spec.get("unknowns"):
        raise InputError("a family cannot have unknowns. Learn them first, then give them under 'parameters'.")
    if "guess" in spec and "time" in spec:
        raise InputError("'guess' is for a steady problem. Remove it, or leave out 'time' and 'initial'.")
