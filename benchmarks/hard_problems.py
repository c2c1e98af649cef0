"""Random problems that test the solver's verdict: hard ones with known solutions, and ones that are ill-posed.

A fifth are ill-posed, and a fifth are the narrow pulses of `generator`. The rest have dips and growth, time scales far
apart, thin bodies, coupled fields or a near resonance.

Each is drawn in unit variables, which are capitals: the fields U, V and W, the coordinates X and Y, and the time T. It
is then written out in random units. The truths are good to 1e-9 of their spread, which is about what rounding costs at
a detuning or a Biot number of 1e-6. The exceptions are where a series is cut short: within a twentieth of a
thickness of the base of a fin, and on a disk before the first of the instants.
"""

import math
import random
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import generator
import numpy as np
from generator import Array, Field
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import erfc, erfcx, j0, j1, jn_zeros

Truth = Callable[[Array, Array], list[Array]]  # each field in unit variables, of x (points, dim) and t (points,)
SYMBOL = re.compile(r"\b([UVWXYT])(?:_([xytn]+))?\b")
HELD, INSULATED = "U = 0", "U_n = 0"


class Case(NamedTuple):
    label: str
    spec: dict[str, Any]
    exact: Field | None  # gives (points, fields); None if the problem is ill-posed
    instants: tuple[float, ...] = ()  # times inside early transients, and shortly after pulses and switches


class Mode(NamedTuple):
    """An eigenfunction of the Laplacian in a box."""

    wave: str  # sin or cos
    numbers: list[int]  # of half waves along each axis
    sides: list[float]

    @property
    def text(self) -> str:
        factors = zip(self.numbers, "XY", self.sides, strict=False)
        return "*".join(f"{self.wave}({n}*pi*{axis}/{side})" for n, axis, side in factors if n) or "1"

    @property
    def wavenumbers(self) -> Array:
        return np.pi * np.divide(self.numbers, self.sides)

    @property
    def eigenvalue(self) -> float:
        return float(np.sum(self.wavenumbers**2))

    def __call__(self, x: Array) -> Array:
        return getattr(np, self.wave)(self.wavenumbers * x).prod(axis=1)


def rounded(value: float, digits: int = 12) -> float:
    return float(f"{value:.{digits}g}")


def combination(weights: Any, modes: list[Mode]) -> str:
    return " + ".join(f"{weight}*{mode.text}" for weight, mode in zip(weights, modes, strict=True))


def evolve(matrix: Any, start: Any, t: Array) -> Array:
    """The solution (components, points) of y' = matrix y, which must not be stiff."""
    times, index = np.unique(t, return_inverse=True)
    return (expm(np.multiply.outer(times, matrix)) @ start)[index].T


def cooling_modes(biot: float, count: int) -> tuple[Array, Array]:
    """The roots k of k tan k = Bi, and the weights with which the cos(k s) sum to 1."""
    turns = np.pi * np.arange(count)
    parts = [brentq(lambda p, n=n: (n + p) * np.sin(p) - biot * np.cos(p), 0, np.pi / 2, xtol=1e-30) for n in turns]
    roots = turns + parts
    return roots, 4 * (-1) ** np.arange(count) * np.sin(parts) / (2 * roots + np.sin(2 * np.array(parts)))


def slab(biot: float, s: Array, fourier: Array) -> Array:
    """The temperature of a slab that starts at 1, is insulated at s = 0 and is cooled at s = 1."""
    series = sum(w * np.cos(k * s) * np.exp(-(k**2) * fourier) for k, w in zip(*cooling_modes(biot, 30), strict=True))
    depth = np.sqrt(np.maximum(fourier, 1e-200))
    z = (1 - s) / (2 * depth)
    half_space = 1 - erfc(z) + np.exp(-(z**2)) * erfcx(np.abs(z) + biot * depth)
    return np.where(fourier > 0.005, series, half_space)


class Draft(random.Random):
    """A problem as it is drawn. X and T run from 0 to 1, and Y from 0 to the height. A disk has radius 1."""

    def __init__(self, seed: int) -> None:
        super().__init__(f"hard {seed}")  # unrelated to the draws of `generator` for this seed
        self.length, self.duration = self.decades(-3, 3), self.decades(-3, 4)
        self.shifts = {axis: self.choice([0, round(self.uniform(-2, 2), 1)]) for axis in "XYT"}
        self.amplitudes = {field: self.decades(-4, 4) for field in "UVW"}
        self.offsets = {
            field: self.choice([0, 0, 293 if amplitude > 0.1 else rounded(-5 * amplitude)])
            for field, amplitude in self.amplitudes.items()
        }
        self.dim, self.height, self.disk, self.fields = 1, self.between(0.6, 1.6), False, "U"
        self.equations: list[str] = []
        self.boundary: dict[str, str | list[str]] = {}
        self.initial: dict[str, str] = {}  # empty in a steady problem
        self.given = "initial"  # or terminal
        self.words: list[str] = []
        self.instants: list[float] = []

    def decades(self, low: float, high: float) -> float:
        return rounded(10 ** self.uniform(low, high), 3)

    def between(self, low: float, high: float) -> float:
        return rounded(self.uniform(low, high), 3)

    def pick(self, *words: str) -> str:
        self.words.append(self.choice(words))
        return self.words[-1]

    def extreme(self, name: str, low: float, high: float) -> float:
        """Draw the number that makes a problem hard, and put it in the label."""
        value = self.decades(low, high)
        self.words.append(f"{name} {value:.0e}")
        return value

    def amounts(self) -> None:
        """Make the fields amounts of one kind, as concentrations are: in one unit, and with no offset."""
        self.amplitudes, self.offsets = dict.fromkeys("UVW", self.amplitudes["U"]), dict.fromkeys("UVW", 0)

    def transient(self, rate: float) -> None:
        """Add instants from a tenth of the fastest time scale. A very fast one needs a clock that starts at 0."""
        first = min(0.1 / rate, 0.02)
        self.instants += np.geomspace(first, 0.05, min(12, 2 + round(2 * math.log10(0.05 / first)))).tolist()
        if rate > 1e6:
            self.shifts["T"] = 0

    @property
    def sides(self) -> list[float]:
        return [1, self.height][: self.dim]

    def laplacian(self, field: str = "U") -> str:
        return ["0", f"{field}_xx", f"({field}_xx + {field}_yy)"][self.dim]

    def diffusion(self, diffusivity: float, field: str = "U") -> str:
        """The start of a right side, which an ordinary differential equation goes without."""
        return f"{diffusivity}*{self.laplacian(field)} + " if self.dim else ""

    def modes(self, count: int = 3, wave: str | None = None) -> list[Mode]:
        """Hold or insulate every field all round, and give some modes, the slowest first. With no domain, just 1."""
        if not self.dim:
            return [Mode("cos", [], [])]
        wave = wave or {"Dirichlet": "sin", "Neumann": "cos"}[self.pick("Dirichlet", "Neumann")]
        self.boundary["all"] = [f"{field}{'_n' * (wave == 'cos')} = 0" for field in self.fields]
        low = int(wave == "sin")
        numbers = [[low, low], *([low + n, low + self.randrange(2)] for n in range(1, count))]
        return [Mode(wave, pair[: self.dim], self.sides) for pair in numbers]

    def weights(self, modes: list[Mode]) -> list[float]:
        return [1, *(self.choice([-1, 1]) * self.between(0.15, 0.45) for _ in modes[1:])]

    def origin(self, axis: str) -> float:
        return rounded(self.shifts[axis] * {"X": self.length, "Y": self.length * self.height, "T": self.duration}[axis])

    def unit(self, symbol: str) -> tuple[str, float, str]:
        """The physical name of a symbol, and the origin and the size of its unit."""
        name, _, axes = symbol.partition("_")
        if name in "XYT":
            return name.lower(), self.origin(name), str(self.duration if name == "T" else self.length)
        size = str(self.amplitudes[name]) + "".join(f"/{self.duration if a == 't' else self.length}" for a in axes)
        return symbol.lower(), 0 if axes else self.offsets[name], f"({size})" if axes else size

    def expression(self, text: str) -> str:
        def physical(match: re.Match) -> str:
            name, origin, size = self.unit(match[0])
            return f"(({name} - {origin})/{size})" if origin else f"({name}/{size})"

        return SYMBOL.sub(physical, text)

    def value(self, symbol: str, text: str) -> str:
        """The physical value of a symbol, from the text of its unit value."""
        _, origin, size = self.unit(symbol)
        return str(origin) if text == "0" else f"{origin} + " * bool(origin) + f"{size}*({self.expression(text)})"

    def equation(self, text: str) -> str:
        left, _, right = text.partition(" = ")
        return f"{left.lower()} = {self.value(left, right)}" if SYMBOL.fullmatch(left) else self.expression(text)

    def spec(self) -> dict[str, Any]:
        spec: dict[str, Any] = {"fields": [*self.fields.lower()], "equations": [*map(self.equation, self.equations)]}
        if self.dim:
            corner = [self.origin(axis) for axis in "XY"[: self.dim]]
            box = [[low, rounded(low + self.length * side)] for low, side in zip(corner, self.sides, strict=True)]
            spec["domain"] = {"ball": {"center": corner, "radius": self.length}} if self.disk else {"box": box}
            spec["boundary"] = {
                part: self.equation(texts) if isinstance(texts, str) else [*map(self.equation, texts)]
                for part, texts in self.boundary.items()
            }
        if self.initial:
            spec["time"] = [self.origin("T"), rounded(self.origin("T") + self.duration)]
            spec[self.given] = {symbol.lower(): self.value(symbol, text) for symbol, text in self.initial.items()}
        return spec

    def case(self, family: str, kind: str, truth: Truth | None) -> Case:
        corner, start = [self.origin(axis) for axis in "XY"[: self.dim]], self.origin("T")

        def exact(x: Array | None, t: Array | None = None) -> Array:
            unit_x = (np.asarray(x) - corner) / self.length if self.dim else np.empty((len(t), 0))
            unit_t = (np.asarray(t) - start) / self.duration if self.initial else np.zeros(len(unit_x))
            values = zip(self.fields, truth(unit_x, unit_t), strict=True)
            return np.stack([self.offsets[field] + self.amplitudes[field] * v for field, v in values], axis=-1)

        place = "2-D disk" if self.disk else f"{self.dim}-D" if self.dim else "ODE"
        label = f"{family} {place}: {', '.join([kind.replace('_', ' '), *self.words])}"
        instants = tuple(start + self.duration * t for t in sorted(self.instants) if t < 1)
        return Case(label, self.spec(), exact if truth else None, instants)


# Growth and decay


def dipping_rate(d: Draft) -> tuple[str, Callable[[Array], Array]]:
    """A rate that takes a field far down and about back again, and its integral."""
    depth = rounded(-math.log(d.extreme("depth", -12, -2)), 4)
    d.amounts()
    if d.pick("switched", "smooth") == "smooth":
        d.transient(math.pi * depth)
        d.instants += [0.95, 0.98]
        return f"(-{depth}*pi*cos(pi*T))", lambda t: -depth * np.sin(np.pi * t)
    turn = d.between(0.25, 0.65)
    fall, rise = rounded(depth / turn, 4), rounded((depth + d.uniform(-0.5, 1.5)) / (1 - turn), 4)
    d.transient(fall)
    d.instants += [turn + 0.1 / rise, turn + 1 / rise, 1 - 1 / rise]
    return f"where(T < {turn}, -{fall}, {rise})", lambda t: (rise + fall) * np.maximum(t - turn, 0) - fall * t


def growing_modes(d: Draft, rate: str, gain: Callable[[Array], Array], size: float) -> Truth:
    """Diffusion with a source in proportion to the field. The slowest mode grows at the given rate."""
    modes, kappa = d.modes(), d.decades(-2.5, -0.5)
    weights, slowest = d.weights(modes), modes[0].eigenvalue
    d.equations = [f"U_t = {d.diffusion(kappa)}({rate} + {kappa * slowest})*U"]
    d.initial = {"U": f"{size}*({combination(weights, modes)})"}
    terms = [(size * w, mode, kappa * (mode.eigenvalue - slowest)) for w, mode in zip(weights, modes, strict=True)]
    return lambda x, t: [sum(w * mode(x) * np.exp(gain(t) - loss * t) for w, mode, loss in terms)]


def logistic(d: Draft, rate: str, gain: Callable[[Array], Array], size: float) -> Truth:
    """Logistic growth, which in one dimension is carried round a ring."""
    speed, ripple = d.between(0.3, 1.5), d.between(0.2, 0.6) * d.dim
    d.equations = [f"U_t = {rate}*U*(1 - U)" + f" - {speed}*U_x" * d.dim]
    d.initial, d.boundary = {"U": f"{size}" + f"*(1 + {ripple}*sin(2*pi*X))" * d.dim}, {"x": "periodic"}

    def truth(x: Array, t: Array) -> list[Array]:
        start = size * (1 + ripple * np.sin(2 * np.pi * (x.sum(axis=1) - speed * t)))
        return [start / (start + (1 - start) * np.exp(-gain(t)))]

    return truth


def linear_dip(d: Draft) -> Truth:
    return growing_modes(d, *dipping_rate(d), 1)


def logistic_dip(d: Draft) -> Truth:
    return logistic(d, *dipping_rate(d), d.between(0.2, 0.55))


def small_seed(d: Draft) -> Truth:
    size, saturates = d.extreme("seed", -12, -2), d.dim < 2 and d.pick("logistic", "linear") == "logistic"
    rate = rounded(-math.log(size) * (d.uniform(1.2, 2.5) if saturates else 1), 4)
    d.amounts()
    d.transient(rate)
    d.instants += [-math.log(size) / rate + lag / rate for lag in (-2, -1, 1)]
    return (logistic if saturates else growing_modes)(d, str(rate), lambda t: rate * t, size)


def unstable_mode(d: Draft) -> Truth:
    """A large mode decays, while one that is hardly there at the start grows to take its place."""
    size, (low, high) = d.extreme("seed", -6, -2), d.modes(2)
    growth, decay = -math.log(size) + d.uniform(-0.5, 1), d.uniform(1, 8)
    kappa = rounded((growth + decay) / (high.eigenvalue - low.eigenvalue), 4)
    rate = rounded(growth + kappa * low.eigenvalue, 4)
    d.amounts()
    d.transient(growth + decay)
    d.equations, d.initial = [f"U_t = {d.diffusion(kappa)}{rate}*U"], {"U": combination([size, 1], [low, high])}
    return lambda x, t: [sum(w * m(x) * np.exp((rate - kappa * m.eigenvalue) * t) for w, m in [(size, low), (1, high)])]


def invasion(d: Draft) -> Truth:
    """The front of Ablowitz and Zeppetella enters a rod that is almost empty."""
    size, slope = d.extreme("seed", -10, -2), d.between(3, 12)
    lag = rounded(-math.log(size) / 2, 4)
    pace = rounded(lag + slope * d.uniform(0.5, 1), 4)
    front = f"1/(1 + exp({slope}*X + {lag} - {pace}*T))^2"
    d.amounts()
    d.transient(2 * pace)
    d.equations = [f"U_t = {pace}/5*(U_xx/{slope}^2 + 6*U*(1 - U))"]
    d.initial, d.boundary = {"U": front}, {"all": f"U = {front}"}
    return lambda x, t: [1 / (1 + np.exp(slope * x[:, 0] + lag - pace * t)) ** 2]


# Time scales far apart


def long_span(d: Draft) -> Truth:
    """Diffusion is over almost at once. What is left is at rest, or is fed slowly."""
    kappa, modes = d.extreme("ratio", 2, 9), d.modes()
    weights, feed = d.weights(modes), d.between(0.3, 2) * (d.pick("at rest", "fed") == "fed")
    slowest = modes[0].eigenvalue
    source = f"{feed * (kappa * slowest or 1)}*{modes[0].text}" if feed else "0"
    d.transient(kappa * max(mode.eigenvalue for mode in modes))
    d.equations, d.initial = [f"U_t = {d.diffusion(kappa)}2*T*{source}"], {"U": combination(weights, modes)}

    def truth(x: Array, t: Array) -> list[Array]:
        fed = 2 * (t + np.expm1(-kappa * slowest * t) / (kappa * slowest)) if slowest else t**2
        free = sum(w * m(x) * np.exp(-kappa * m.eigenvalue * t) for w, m in zip(weights, modes, strict=True))
        return [free + feed * fed * modes[0](x)]

    return truth


def quenched_disk(d: Draft) -> Truth:
    kappa, roots = d.extreme("ratio", 1, 9), jn_zeros(0, 60)
    d.transient(kappa * roots[1] ** 2)
    d.disk, d.equations, d.boundary = True, [f"U_t = {kappa}*{d.laplacian()}"], {"all": HELD}
    d.initial = {"U": "1 - X^2 - Y^2"}

    def truth(x: Array, t: Array) -> list[Array]:
        r = np.hypot(*x.T)
        series = sum(8 * j0(k * r) / (k**3 * j1(k)) * np.exp(-kappa * k**2 * t) for k in roots)
        return [np.where(t > 0, series, 1 - r**2)]

    return truth


def fast_reaction(d: Draft) -> Truth:
    """U turns into V and perhaps back, and V decays. One of the two steps is fast. Both fields diffuse alike."""
    fast, slow, kappa = d.extreme("ratio", 2, 10), d.between(0.5, 4), d.decades(-2.5, -1)
    kind = d.pick("equilibrium", "fast first step", "fast second step")
    forward, loss = (slow, fast) if kind == "fast second step" else (fast, slow)
    back = rounded(fast * d.uniform(0.3, 3), 3) if kind == "equilibrium" else 0
    d.fields, second = "UV", d.between(0.2, 0.6)
    modes = d.modes(2)
    weights = d.weights(modes)
    d.amounts()
    d.transient(forward + back + loss)
    exchange, shape = f"({forward}*U" + f" - {back}*V" * bool(back) + ")", combination(weights, modes)
    d.equations = [f"U_t = {d.diffusion(kappa)}-{exchange}", f"V_t = {d.diffusion(kappa, 'V')}{exchange} - {loss}*V"]
    d.initial = {"U": shape, "V": f"{second}*({shape})"}
    total = forward + back + loss
    high = (total + math.sqrt(total**2 - 4 * forward * loss)) / 2
    low = forward * loss / high  # from the determinant, which does not cancel
    vector, dual = np.array([[back + loss - low, forward], [forward, forward - low]])  # the slow eigenvectors
    lasting = vector * (dual @ [1, second]) / (dual @ vector)

    def truth(x: Array, t: Array) -> list[Array]:
        spread = sum(w * m(x) * np.exp(-kappa * m.eigenvalue * t) for w, m in zip(weights, modes, strict=True))
        pairs = zip(lasting, [1, second] - lasting, strict=True)
        return [spread * (a * np.exp(-low * t) + b * np.exp(-high * t)) for a, b in pairs]

    return truth


def relaxation(d: Draft) -> Truth:
    """A field falls onto a slow signal, and then follows it."""
    rate, omega, start = d.extreme("ratio", 2, 10), d.between(2, 12), d.between(1, 3)
    d.transient(rate)
    d.equations, d.initial = [f"U_t = {rate}*(sin({omega}*T) - U)"], {"U": str(start)}
    gain = rate / (rate + 1j * omega)
    return lambda x, t: [(gain * np.exp(1j * omega * t)).imag + (start - gain.imag) * np.exp(-rate * t)]


def recombination(d: Draft) -> Truth:
    """A reaction of second order, which slows down through every time scale."""
    rate = d.extreme("ratio", 2, 10)
    d.amounts()
    d.transient(rate)
    d.equations, d.initial = [f"U_t = -{rate}*U^2"], {"U": "1"}
    return lambda x, t: [1 / (1 + rate * t)]


# Thin bodies


def cooling_plate(d: Draft) -> Truth:
    """A plate cools over about its lumped time. In two dimensions it is a strip, which is cooled at one end too."""
    biot = d.extreme("Biot", -6, -1)
    thickness = d.height = rounded(1 / d.extreme("aspect", 1, 3), 3) if d.dim == 2 else 1
    kappa, film = rounded(d.uniform(1, 5) * thickness**2 / biot, 3), rounded(biot / thickness, 3)
    d.transient(kappa / thickness**2)
    d.equations, d.initial = [f"U_t = {kappa}*{d.laplacian()}"], {"U": "1"}
    d.boundary = {f"{axis}_min": INSULATED for axis in "xy"[: d.dim]} | {"all": f"U_n = -{film}*U"}
    return lambda x, t: [
        math.prod(slab(film * side, s / side, kappa * t / side**2) for s, side in zip(x.T, d.sides, strict=True))
    ]


def heated_plate(d: Draft) -> Truth:
    """A steady plate that is heated within, and so weakly cooled that it is almost uniform."""
    biot, share = d.extreme("Biot", -6, -1), d.choice([0, d.between(0.05, 0.3)])
    d.amplitudes["U"], d.offsets["U"] = rounded(d.amplitudes["U"] * biot, 3), 0
    d.equations = ["U_xx = -1"]
    d.boundary = {"x_min": f"U_n = -{share}*{biot}*U" if share else INSULATED, "x_max": f"U_n = -{biot}*U"}
    level = (1 + biot / 2) / (biot * (1 + share + share * biot))
    return lambda x, t: [level + (share * biot * level * x[:, 0] - x[:, 0] ** 2 / 2)]


def fin(d: Draft) -> Truth:
    """Half of a steady fin, with its base held and its tip insulated."""
    d.height = rounded(1 / d.extreme("aspect", 1, 3), 3)
    film = rounded(max(d.uniform(0.5, 3) ** 2 * d.height, 1e-6 / d.height), 3)
    d.words.append(f"Biot {film * d.height:.0e}")
    d.equations, d.boundary = (
        [f"{d.laplacian()} = 0"],
        {"x_min": "U = 1", "y_max": f"U_n = -{film}*U", "all": INSULATED},
    )
    roots, weights = cooling_modes(film * d.height, 200)

    def truth(x: Array, t: Array) -> list[Array]:
        s, k = x[:, :1], roots / d.height
        along = (np.exp(-k * s) + np.exp(k * (s - 2))) / (1 + np.exp(-2 * k))
        return [np.where(s[:, 0] > 0, (along * np.cos(k * x[:, 1:])) @ weights, 1)]

    return truth


# Systems


def reaction_diffusion(d: Draft) -> Truth:
    """An activator and an inhibitor, which may oscillate or form a pattern."""
    d.fields, kappas = "UV", [d.decades(-2.5, -1), d.decades(-1.5, 0.5)]
    (a, b), (c, e) = rates = [[d.between(-2, 4), -d.between(2, 10)], [d.between(2, 10), -d.between(1, 8)]]
    modes = d.modes()
    starts = np.array([d.weights(modes), d.weights(modes)[::-1]])
    d.transient(10 + max(kappas) * max(mode.eigenvalue for mode in modes))
    d.equations = [f"U_t = {d.diffusion(kappas[0])}{a}*U + {b}*V", f"V_t = {d.diffusion(kappas[1], 'V')}{c}*U + {e}*V"]
    d.initial = {field: combination(weights, modes) for field, weights in zip("UV", starts, strict=True)}
    terms = [(mode, rates - mode.eigenvalue * np.diag(kappas), y) for mode, y in zip(modes, starts.T, strict=True)]
    return lambda x, t: list(sum(mode(x) * evolve(matrix, start, t) for mode, matrix, start in terms))


def acoustics(d: Draft) -> Truth:
    """A pressure U and its velocity between rigid walls, with or without friction."""
    speed, friction = d.between(0.5, 3), d.choice([0, d.between(0.3, 5)])
    modes = [d.modes(wave="cos")[1], Mode("cos", [2, 1][: d.dim], d.sides)]  # the last moves along every axis
    weights, velocities = d.weights(modes), dict(zip("VW"[: d.dim], "xy", strict=False))
    d.fields = "U" + "".join(velocities)
    d.equations = [f"U_t = -{speed}*({' + '.join(f'{v}_{axis}' for v, axis in velocities.items())})"]
    d.equations += [f"{v}_t = -{speed}*U_{a}" + f" - {friction}*{v}" * bool(friction) for v, a in velocities.items()]
    d.boundary = {f"{axis}_{end}": f"{v} = 0" for v, axis in velocities.items() for end in ("min", "max")}
    d.initial = {"U": combination(weights, modes)} | dict.fromkeys(velocities, "0")
    d.transient(speed * math.sqrt(modes[-1].eigenvalue))

    def truth(x: Array, t: Array) -> list[Array]:
        values = np.zeros((1 + d.dim, len(t)))
        for weight, mode in zip(weights, modes, strict=True):  # the velocity is a multiple of minus the gradient
            pressure, flow = evolve([[0, -speed * mode.eigenvalue], [speed, -friction]], [weight, 0], t)
            values[0] += pressure * mode(x)
            for axis, k in enumerate(mode.wavenumbers):
                others = np.delete(np.cos(mode.wavenumbers * x), axis, axis=1).prod(axis=1)
                values[1 + axis] += flow * k * np.sin(k * x[:, axis]) * others
        return list(values)

    return truth


def two_streams(d: Draft) -> Truth:
    """Two streams run round a ring at their own speeds, and exchange."""
    speeds, rate, n = [d.between(0.3, 2), d.between(-2, 0.2)], d.decades(-0.5, 1.5), d.randint(1, 3)
    d.fields, d.boundary, d.initial = "UV", {"x": "periodic"}, {"U": f"cos({2 * n}*pi*X)", "V": f"sin({2 * n}*pi*X)"}
    d.equations = [f"U_t = {rate}*(V - U) - {speeds[0]}*U_x", f"V_t = {rate}*(U - V) - {speeds[1]}*V_x"]
    d.transient(2 * rate + 4 * math.pi * n)
    matrix = rate * np.array([[-1, 1], [1, -1]]) - 2j * np.pi * n * np.diag(speeds)
    return lambda x, t: list((evolve(matrix, [1, -1j], t) * np.exp(2j * np.pi * n * x[:, 0])).real)


def algebraic_constraint(d: Draft) -> Truth:
    """The growth law of Gompertz, with its logarithm given by a constraint."""
    rate, start = d.decades(0, 2), d.between(0.02, 0.5)
    d.transient(rate)
    d.fields, d.equations, d.initial = "UV", [f"U_t = -{rate}*U*V", "exp(V) = U"], {"U": str(start)}
    return lambda x, t: [start ** np.exp(-rate * t), math.log(start) * np.exp(-rate * t)]


def elliptic_constraint(d: Draft) -> Truth:
    """A field is fed or drained by a smoothed copy of itself."""
    d.fields, kappa, reach, gain = "UV", d.decades(-2, -0.5), d.decades(-3, 0), d.between(-5, 3)
    modes = d.modes()
    weights = d.weights(modes)
    d.transient(5 + kappa * max(mode.eigenvalue for mode in modes))
    d.equations = [f"U_t = {d.diffusion(kappa)}{gain}*V", f"V - {reach}*{d.laplacian('V')} = U"]
    d.initial = {"U": combination(weights, modes)}

    def truth(x: Array, t: Array) -> list[Array]:
        shares = [1 / (1 + reach * mode.eigenvalue) for mode in modes]
        terms = zip(weights, modes, shares, strict=True)
        parts = np.array([w * m(x) * np.exp((gain * share - kappa * m.eigenvalue) * t) for w, m, share in terms])
        return [parts.sum(axis=0), shares @ parts]

    return truth


# Steady problems near resonance


def detuned(d: Draft, eigenvalue: float) -> float:
    return eigenvalue * (1 + d.choice([-1, 1]) * d.extreme("detuning", -6, -1))


def forced_modes(d: Draft) -> Truth:
    modes = d.modes(4)
    resonant = d.choice(modes[1:3])
    square = detuned(d, resonant.eigenvalue)
    if d.pick("driven", "not driven") == "not driven":
        modes.remove(resonant)
    weights = [10 * weight for weight in d.weights(modes)]
    d.equations = [f"{d.laplacian()} + {square}*U = {combination(weights, modes)}"]
    return lambda x, t: [sum(w * m(x) / (square - m.eigenvalue) for w, m in zip(weights, modes, strict=True))]


def shaken_ends(d: Draft) -> Truth:
    """Both ends of a string move alike, which drives only the modes that are even about the middle."""
    n = d.choice([1, 3]) + (d.pick("driven", "not driven") == "not driven")
    square = detuned(d, (n * math.pi) ** 2)
    d.equations, d.boundary, k = [f"U_xx + {square}*U = 0"], {"all": "U = 1"}, math.sqrt(square)
    return lambda x, t: [np.cos(k * (x[:, 0] - 0.5)) / np.cos(k / 2)]


def shaken_rim(d: Draft) -> Truth:
    """The rim of a disk moves as one, which drives only the modes that do not vary round it."""
    order = int(d.pick("driven", "not driven") == "not driven")
    square = detuned(d, float(jn_zeros(order, 1)[0]) ** 2)
    d.disk, d.equations, d.boundary = True, [f"{d.laplacian()} + {square}*U = 0"], {"all": "U = 1"}
    return lambda x, t: [j0(math.sqrt(square) * np.hypot(*x.T)) / j0(math.sqrt(square))]


# Ill-posed problems with a condition missing, which have many solutions


def free_face(d: Draft) -> str:
    """Leave one face without its conditions, and give the text of a start that suits the others."""
    modes = d.modes()
    d.boundary = {d.choice([f"{axis}_{end}" for axis in "xy"[: d.dim] for end in ("min", "max")]): "free"} | d.boundary
    return combination(d.weights(modes), modes)


def diffusion_with_a_free_face(d: Draft) -> None:
    d.equations, d.initial = [f"U_t = {d.decades(-1.5, 0.5)}*{d.laplacian()}"], {"U": free_face(d)}


def wave_with_a_free_face(d: Draft) -> None:
    d.equations, d.initial = [f"U_tt = {d.between(0.3, 4)}*{d.laplacian()}"], {"U": free_face(d), "U_t": "0"}


def steady_with_a_free_face(d: Draft) -> None:
    d.equations = [f"{d.laplacian()} - {d.between(0.5, 5)}*U = {free_face(d)}"]


def system_short_of_a_condition(d: Draft) -> None:
    d.fields, rate = "UV", d.between(0.5, 5)
    start = free_face(d)
    d.boundary[next(iter(d.boundary))] = d.boundary["all"][0]
    d.equations = [f"{a}_t = {d.diffusion(d.decades(-1.5, 0), a)}{rate}*({b} - {a})" for a, b in ("UV", "VU")]
    d.initial = {"U": start, "V": f"0.5*({start})"}


def transport(d: Draft) -> tuple[str, str]:
    """Carry a wave along X. Give its text, and that of its start."""
    speed, k, phase = d.between(0.5, 1.5), d.between(4, 8), d.between(0, 6)
    across = f"*(2 + cos(pi*Y/{d.height}))" * (d.dim == 2)
    d.equations, d.initial = [f"U_t = -{speed}*U_x"], {"U": f"sin({k}*X + {phase}){across}"}
    return f"sin({k}*(X - {speed}*T) + {phase}){across}", d.initial["U"]


def transport_with_no_inflow(d: Draft) -> None:
    wave, _ = transport(d)
    given = d.pick("nothing given", "outflow given") == "outflow given"
    d.boundary = ({"x_max": f"U = {wave}"} if given else {}) | {"all": "free"}


def beam_short_of_a_condition(d: Draft) -> None:
    d.boundary = {"x_min": [HELD, "U_x = 0"], "x_max": d.choice([HELD, "U_xx = 0", "free"])}
    if d.pick("steady", "in time") == "steady":
        d.equations = [f"U_xxxx = {d.between(10, 100)}"]
    else:
        d.equations, d.initial = [f"U_tt = -{d.decades(-1.5, 0)}*U_xxxx"], {"U": "10*X^2*(1 - X)^3", "U_t": "0"}


# Ill-posed problems with a condition too many, which have no solution


def outflow_held(d: Draft) -> None:
    wave, start = transport(d)
    d.boundary = {"x_min": f"U = {wave}", "x_max": f"U = {start}"} | ({"all": "free"} if d.dim == 2 else {})


def value_and_flux(d: Draft) -> None:
    """A positive field that is held at 0 all round loses heat through every face, so none can be insulated too."""
    (mode,) = d.modes(1, "sin")
    d.boundary = {"x_max": [HELD, INSULATED], "all": HELD}
    if d.pick("steady", "in time") == "steady":
        d.equations = [f"{d.laplacian()} = -10*{mode.text}"]
    else:
        d.equations, d.initial = [f"U_t = {d.decades(-1.3, -0.3)}*{d.laplacian()}"], {"U": f"({mode.text})^2"}


# Other ill-posed problems


def exact_resonance(d: Draft) -> None:
    """There are many solutions if the force leaves the resonant mode alone, and otherwise none."""
    modes = d.modes()
    resonant = d.choice(modes[1:])
    if d.pick("compatible", "incompatible") == "compatible":
        modes.remove(resonant)
    square = " + ".join(f"({n}*pi/{side})^2" for n, side in zip(resonant.numbers, d.sides, strict=True))
    d.equations = [f"{d.laplacian()} + ({square})*U = 10*({combination(d.weights(modes), modes)})"]


def unbalanced_fluxes(d: Draft) -> None:
    """Less heat leaves through the boundary than is made within, so there is no steady state."""
    d.disk, share = d.dim == 2 and d.random() < 0.4, d.choice([0, d.between(0.3, 0.9)])
    balance = 0.5 if d.disk or d.dim == 1 else d.height / (2 + 2 * d.height)  # the volume over the surface
    source = "1 + X" if d.disk else "1 + cos(pi*X)"
    d.equations, d.boundary = [f"{d.laplacian()} = -({source})"], {"all": f"U_n = -{rounded(share * balance, 3)}"}


def start_off_a_constraint(d: Draft) -> None:
    """Two fields are in equilibrium at all times, but do not start so."""
    d.fields, ratio, kappa = "UV", d.between(0.5, 2), d.decades(-2, -0.5)
    modes = d.modes(2)
    start, d.boundary = combination(d.weights(modes), modes), {part: both[0] for part, both in d.boundary.items()}
    d.equations = [f"U_t + V_t = {d.diffusion(kappa)}-{d.between(0.5, 3)}*U", f"V = {ratio}*U"]
    d.initial = {"U": start, "V": f"{rounded(ratio * d.choice([0.3, 0.7, 1.5]), 3)}*({start})"}


def start_with_a_divergence(d: Draft) -> None:
    """An incompressible flow in a periodic box starts from a velocity that compresses it."""
    d.fields, d.boundary, viscosity = "UVW", {"x": "periodic", "y": "periodic"}, d.decades(-2.5, -1)
    d.amounts()
    d.equations = [f"{v}_t = {d.diffusion(viscosity, v)}-W_{axis}" for v, axis in ("Ux", "Vy")] + ["U_x + V_y = 0"]
    d.initial = {"U": f"sin(2*pi*Y/{d.height}) + {d.between(0.3, 1)}*sin(2*pi*X)", "V": "cos(2*pi*X)"}


def backward_diffusion(d: Draft) -> None:
    """Diffusion makes every field analytic, so it never ends in a jump or a kink."""
    (mode,), centre = d.modes(1), d.between(0.35, 0.65)
    rough = {"jump": f"(abs(X - {centre}) < 0.2)", "kink": f"max(0, 1 - abs(X - {centre})/0.25)"}
    d.initial = {"U": f"{rough[d.pick(*rough)]}*{mode.text}"}
    d.given = "terminal" if d.pick("from the end", "negative diffusivity") == "from the end" else "initial"
    d.equations = [f"U_t = {'-' * (d.given == 'initial')}{d.decades(-2.5, 0)}*{d.laplacian()}"]


# The kinds of each family, with the dimensions that each may have.
FAMILIES: dict[str, dict[Callable[[Draft], Truth | None], tuple[int, ...]]] = {
    "growth": {
        linear_dip: (0, 1, 2),
        logistic_dip: (0, 1),
        small_seed: (0, 1, 2),
        unstable_mode: (1, 2),
        invasion: (1,),
    },
    "stiff": {long_span: (1, 2), quenched_disk: (2,), fast_reaction: (0, 1, 2), relaxation: (0,), recombination: (0,)},
    "thin": {cooling_plate: (1, 2), heated_plate: (1,), fin: (2,)},
    "system": {
        reaction_diffusion: (1, 2),
        acoustics: (1, 2),
        two_streams: (1,),
        algebraic_constraint: (0,),
        elliptic_constraint: (1, 2),
    },
    "resonance": {forced_modes: (1, 2), shaken_ends: (1,), shaken_rim: (2,)},
    "missing": {
        diffusion_with_a_free_face: (1, 2),
        wave_with_a_free_face: (1, 2),
        steady_with_a_free_face: (1, 2),
        system_short_of_a_condition: (1, 2),
        transport_with_no_inflow: (1, 2),
        beam_short_of_a_condition: (1,),
    },
    "surplus": {outflow_held: (1, 2), value_and_flux: (1, 2)},
    "singular": {exact_resonance: (1, 2)},
    "unbalanced": {unbalanced_fluxes: (1, 2)},
    "contradicted": {start_off_a_constraint: (0, 1, 2), start_with_a_divergence: (2,)},
    "backward": {backward_diffusion: (1, 2)},
}
WELL_POSED = {"pulse": 20, "growth": 16, "stiff": 12, "thin": 10, "system": 11, "resonance": 11}
ILL_POSED = {"missing": 8, "surplus": 3, "singular": 3, "unbalanced": 2, "contradicted": 2, "backward": 2}
SHARES = WELL_POSED | ILL_POSED
DIMENSIONS = {0: 28, 1: 50, 2: 24}  # their weights, among those that a family has


def pulse(seed: int) -> Case:
    """The problem that generator.py gives for a seed."""
    case = generator.generate(seed)
    return Case(f"pulse {case.label}", case.spec, lambda x, t: case.exact(x, t)[:, None], case.instants)


def generate(seed: int) -> Case:
    """The problem of a seed. The first word of its label is its family."""
    draft = Draft(seed)
    (family,) = draft.choices(list(SHARES), list(SHARES.values()))
    if family == "pulse":
        return pulse(seed)
    kinds = FAMILIES[family]
    dims = sorted({dim for dims in kinds.values() for dim in dims})
    (draft.dim,) = draft.choices(dims, [DIMENSIONS[dim] for dim in dims])
    kind = draft.choice([kind for kind, dims in kinds.items() if draft.dim in dims])
    return draft.case(family, kind.__name__, kind(draft))


def cell_centres(domain: dict[str, Any] | None) -> Array:
    """The points (points, dim) at which errors are measured. With no domain there is one, with no coordinates."""
    if not domain:
        return np.empty((1, 0))
    ball = domain.get("ball")
    box = [[c - ball["radius"], c + ball["radius"]] for c in ball["center"]] if ball else domain["box"]
    cells = 1000 if len(box) == 1 else 80
    lines = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in box]
    points = np.stack([grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")], axis=-1)
    return points[np.linalg.norm(points - ball["center"], axis=1) < ball["radius"]] if ball else points


def errors(case: Case, solution: Callable[..., Any]) -> tuple[float, float]:
    """The error of a solution, and its peak, each for the worst field.

    The error is the rms over space and 11 times (401 with no domain), over the standard deviation of the truth. The
    peak is the largest rms over space at one of those times after the start, at one of the instants, or at one of 60
    times off any grid, since a collocation scheme is at its best at the ends of its steps. It is relative to that
    standard deviation, or to the truth's over space at that time if that is larger.
    """
    if case.exact is None:
        raise ValueError(f"An ill-posed problem has no error: {case.label}")
    domain, span = case.spec.get("domain"), case.spec.get("time")
    even = np.linspace(*span, 11 if domain else 401) if span else np.zeros(1)
    between = even[0] + np.ptp(even) * (np.arange(1, 61 if span else 1) * (5**0.5 - 1) / 2 % 1)
    places, times = cell_centres(domain), np.r_[even, case.instants, between]
    x, t = np.tile(places, (len(times), 1)), np.repeat(times, len(places))
    found = solution(x) if not span else solution(x, t) if domain else solution(t=t)
    truth = case.exact(x, t).reshape(len(times), len(places), -1)
    squares = np.mean((np.asarray(found).reshape(truth.shape) - truth) ** 2, axis=1)
    spread = truth[: len(even)].std(axis=(0, 1))
    error = np.sqrt(squares[: len(even)].mean(axis=0)) / spread
    each_time = np.sqrt(squares) / np.maximum(spread, truth.std(axis=1))
    return float(error.max()), float(each_time[1 if span else 0 :].max())
