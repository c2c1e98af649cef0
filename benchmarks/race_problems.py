"""The four problems of the race, written out for other packages, their exact solutions, and its stopwatch."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from common import from_config
from scipy.integrate import solve_ivp

NU = 0.01 / np.pi


@dataclass(frozen=True)
class Task:
    """u_t (or u_tt, if `second_order`) = diffusion Δu + rest(u, u_x), on a cube, for t in [0, 1].

    `goal` is the error that solvers on meshes are timed to. To grade a mesh, `features` has the places along each axis
    where the solution has detail of about some `width`, and `gradings` are worth trying.
    """

    direct_config: str
    dgm_config: str
    dim: int
    bounds: tuple[float, float]
    boundary: str
    diffusion: float
    initial: Callable[[torch.Tensor], torch.Tensor]
    goal: float
    features: tuple[tuple[float, ...], ...]
    width: float
    gradings: tuple[float, ...]
    rest: Callable[[Any, Any], Any] | None = None
    rest_as_text: str = "0"
    second_order: bool = False


def _bump(centre: tuple[float, float], radius: float) -> Callable[[torch.Tensor], torch.Tensor]:
    def initial(x: torch.Tensor) -> torch.Tensor:
        r = (x - x.new_tensor(centre)).norm(dim=1, keepdim=True) / radius
        return (r < 1) * (0.5 + 0.5 * torch.cos(torch.pi * r))

    return initial


TASKS = {
    "heat": Task(
        *("heat_fast", "heat_radau", 2, (0, 1), "neumann", 0.02, _bump((0.6, 0.7), 0.1)),
        *(1e-4, ((0.6,), (0.7,)), 0.1, (20, 6, 0)),
    ),
    "wave": Task(
        *("wave_fast", "wave_gauss", 2, (0, 1), "dirichlet", 0.25, _bump((0.3, 0.5), 0.25)),
        *(1e-4, ((0.3,), (0.5,)), 0.3, (0, 1)),
        second_order=True,
    ),
    "burgers": Task(
        *("burgers", "burgers", 1, (-1, 1), "dirichlet", NU, lambda x: -torch.sin(torch.pi * x)),
        *(1e-7, ((0.0,),), 0.015, (100, 30, 0)),
        rest=lambda u, u_x: -u * u_x,
        rest_as_text="(-u * d_dx(u))",
    ),
    "allen_cahn": Task(
        *("allen_cahn", "allen_cahn", 1, (-1, 1), "periodic", 1e-4, lambda x: x**2 * torch.cos(torch.pi * x)),
        *(1e-6, ((-1.0, -0.5, 0.0, 0.5, 1.0),), 0.03, (10, 0)),
        rest=lambda u, _: 5 * u - 5 * u**3,
        rest_as_text="5 * u - 5 * u**3",
    ),
}


def cole_hopf(x: np.ndarray, t: float) -> np.ndarray:
    """Burgers' shock at one time after the start."""
    shift = np.linspace(-1.5, 1.5, 6001)
    exponent = -np.cos(np.pi * (x[:, None] - shift)) / (2 * np.pi * NU) - shift**2 / (4 * NU * t)
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return -(np.sin(np.pi * (x[:, None] - shift)) * weights).sum(axis=1) / weights.sum(axis=1)


def _allen_cahn(times: np.ndarray, points: int = 4096) -> np.ndarray:
    x, k = np.linspace(-1, 1, points, endpoint=False), np.pi * np.arange(points // 2 + 1)

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return np.fft.irfft(-1e-4 * k**2 * np.fft.rfft(u)) + 5 * u - 5 * u**3

    return solve_ivp(rate, (0, 1), x**2 * np.cos(np.pi * x), t_eval=times, rtol=1e-9, atol=1e-10).y[:: points // 512]


def exact_solution(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (points, dim), times, and values (points, times): by series, Cole–Hopf or a Fourier method."""
    if TASKS[name].dim == 2:
        x, t, values = from_config(TASKS[name].direct_config)[0].reference.truth
        return x, t[0], values[..., 0]
    x, t = np.linspace(-1, 1, 512, endpoint=False), np.linspace(0, 1, 11)
    if name == "allen_cahn":
        return x[:, None], t, _allen_cahn(t)
    return x[:, None], t, np.column_stack([-np.sin(np.pi * x), *(cole_hopf(x, time) for time in t[1:])])


class Race:
    """A stopwatch, and a record of (seconds, error). A solver on meshes may stop at the `goal`."""

    def __init__(self, name: str, seconds: float, goal: float = 0.0) -> None:
        self.name, self.seconds, self.goal, self.record = name, seconds, goal, []
        self.x, self.t, self._exact = exact_solution(name)
        self.table = np.column_stack([np.repeat(self.x, len(self.t), axis=0), np.tile(self.t, len(self.x))])

    def start(self) -> None:
        self._began = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def error(self, values: np.ndarray) -> float:
        misfit = values.reshape(self._exact.shape) - self._exact
        return float(np.linalg.norm(misfit) / np.linalg.norm(self._exact - self._exact.mean()))

    def report(self, answer: Callable[[], np.ndarray]) -> None:
        elapsed = self.elapsed
        self.record.append((elapsed, self.error(answer())))
        self._began = time.perf_counter() - elapsed
