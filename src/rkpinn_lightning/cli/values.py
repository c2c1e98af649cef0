"""Reading the values of options that depend on the problem: times, slices and a family's parameters."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, check_names, located
from ..language import Array
from ..problem import Problem


def read_times(words: Sequence[str], problem: Problem, most: int) -> Array:
    """Times, each a constant expression or START:END:COUNT, within the problem's span."""
    times: list[float] = []
    with located("--times"):
        if problem.steady:
            raise InputError("the problem is steady. Leave this option out.")
        for word in filter(None, ",".join(words).split(",")):
            numbers = [problem.scope.number(part) for part in word.split(":")]
            if len(numbers) != 1 and not (len(numbers) == 3 and numbers[2] in range(1, most + 1)):
                raise InputError(f"'{word}' is not a time, nor START:END:COUNT with a count from 1 to {most}.")
            times += numbers if len(numbers) == 1 else np.linspace(numbers[0], numbers[1], int(numbers[2])).tolist()
        if not 1 <= len(times) <= most:
            raise InputError(f"give 1 to {most} times.")
        if problem.variables.time and (outside := problem.variables.time.misses(np.array(times))).any():
            span = "[{:g}, {:g}]".format(*problem.variables.time)
            raise InputError(f"{times[outside.argmax()]:g} is outside the time span {span}. Choose times within it.")
    return np.array([float(f"{time:.15g}") for time in times])  # 0.3, and not 0.30000000000000004


def read_parameters(words: Sequence[str], problem: Problem) -> dict[str, float]:
    """The values that are given to some of a family's parameters, each within its range."""
    variables, given = problem.variables, {}
    for word in (part for each in words for part in re.split(r",(?=\s*\w+\s*=)", each)):
        name, equals, value = (part.strip() for part in word.partition("="))
        if not equals or name in given:
            raise InputError(f"give '{name}' one value, as in {next(iter(variables.parameters), 'nu')}=0.05.")
        given[name] = problem.scope.number(value)
    variables.check_parameters({name: span.start for name, span in variables.parameters.items()} | given)
    return given


def read_slice(words: Sequence[str], problem: Problem) -> dict[int, float]:
    """The value of each axis that is held fixed."""
    axes, fixed = problem.variables.axes, {}
    with located("--slice"):
        for word in words:
            if not problem.dim:
                raise InputError("the problem has no domain. Leave this option out.")
            name, equals, value = (part.strip() for part in word.partition("="))
            if not equals:
                raise InputError(f"'{word}' needs a value, as in {problem.coordinates[-1]}=0.5.")
            check_names([name], axes, "coordinate")
            fixed[axes[name]], (low, high) = problem.scope.number(value), problem.domain.bounds[axes[name]]
            if not low <= fixed[axes[name]] <= high:
                raise InputError(f"{word} is outside the domain. Give a value from {low:g} to {high:g}.")
    return fixed
