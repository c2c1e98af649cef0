"""Random problems with known solutions, most with a narrow pulse somewhere in their data.

Each is solved in unit variables, with s and τ in [0, 1], and written out in random units. The truths are good to 1e-9
of their spread. The exceptions are inside a pulse of width w, or the ramp that it sends along a string, where rounding
the coordinates costs 1e-15/w, and within 1e-8 of an end that has data, where the Laplace inversion is cut short.
"""

import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc, erfcx

Array = np.ndarray
Field = Callable[[Array, Array], Array]  # of x (points, dim) and t (points,)
TIMES = np.linspace(0, 1, 11)
# The trapezoidal rule inverts Laplace transforms on a hyperbola round the spectrum: its upper half, out to 1e19.
_ANGLES = 0.5 - 0.06j * (np.arange(700) + 0.5)
NODES, WEIGHTS = 6 * (1 - np.sin(_ANGLES)), 6 * np.cos(_ANGLES) * 0.06 / np.pi
WEIGHTS[-1] -= NODES[-1] * (0.5 + 0.5 / np.pi)  # the arc at infinity, which counts only on a Dirichlet boundary
# A change of variable v = K(u) as text, and its inverse as text and as a function.
KIRCHHOFF = [
    ("exp({0}) - 1", "log(1 + {0})", np.log1p),
    ("{0} + {0}^3/3", "2*sinh(asinh(1.5*{0})/3)", lambda v: 2 * np.sinh(np.arcsinh(1.5 * v) / 3)),
]


class Case(NamedTuple):
    label: str
    spec: dict[str, Any]
    exact: Field  # fast for points that share their times
    instants: tuple[float, ...] = ()  # early times, and times shortly after the pulses and switches


class Axis(NamedTuple):
    name: str
    start: float
    length: float

    def since(self, place: float) -> str:
        return f"({self.name} - {self.start + self.length * place})"


class Profile(NamedTuple):
    """A function f of one unit variable. Those in space are even about their centre."""

    text: str
    particular: Callable[[Any, Any], Array]  # of z and s: a solution of p' = z p + f, bounded where Re z < 0
    centre: float = 0.0

    def __call__(self, s: Array) -> Array:
        return 1e40 * self.particular(-1e40, s).real

    def duhamel(self, z: Any, s: Array, start: float = 0.0) -> Array:
        """The integral of exp(z (s - r)) f(r) from the start to s."""
        return self.particular(z, s) - np.exp(z * (s - start)) * self.particular(z, start)

    def integral(self, s: Array) -> Array:
        """The integral of a pulse from 0 to s."""
        return self.duhamel(-1e-40, np.clip(s, 0, 1))


def hats(text: str, centres: list[float], width: float, height: float) -> Profile:
    def particular(z: Any, s: Any) -> Array:
        ages = [s - centre + width / 2 for centre in centres]
        return height * sum(np.exp(z * np.maximum(a - width, 0)) * np.expm1(z * np.clip(a, 0, width)) for a in ages) / z

    return Profile(f"{height}*({text})", particular, centres[0])


def gaussian(axis: Axis, centre: float, width: float) -> Profile:
    def particular(z: Any, s: Any) -> Array:
        r, p = np.sqrt(np.pi) * (s - centre) / width, z * width / np.sqrt(4 * np.pi)
        sign = np.where((r + p).real > 0, -1, 1)  # erfcx is reflected where it would overflow
        return sign * np.exp(-(r**2)) * erfcx(-sign * (r + p)) / 2 + np.exp(
            np.where(sign < 0, p * (2 * r + p), -np.inf)
        )

    return Profile(f"exp(-pi*({axis.since(centre)}/{width * axis.length})^2)/{width}", particular, centre)


def sine(axis: Axis, k: float, power: int) -> Profile:
    """An even power of sin(k s)."""
    terms = [(math.comb(power, n) * (-1) ** n / 2j**power, 1j * k * (power - 2 * n)) for n in range(power + 1)]
    text = f"sin({k / axis.length}*{axis.since(0)})^{power}" if power else "1"
    return Profile(text, lambda z, s: sum(weight * np.exp(rate * s) / (rate - z) for weight, rate in terms))


class Rod(NamedTuple):
    """v_τ = diffusivity v_ss - speed v_s - loss v, with conditions whose rows multiply v, v_s at 0, then at 1."""

    diffusivity: float
    speed: float
    loss: float
    conditions: Array

    def response(self, s: Array, t: Array, shape: Profile | None, history: Profile | None) -> Array:
        """The response to a source shape(s) history(τ). With no history the shape is an initial value, and with no
        shape the history is the right side of the first condition."""
        (places, i), (times, j) = np.unique(s, return_inverse=True), np.unique(t, return_inverse=True)
        r, root = np.r_[0, 1, places][:, None], np.sqrt(self.speed**2 + 4 * self.diffusivity * (NODES + self.loss))
        rates = (self.speed + np.array([[-1], [1]]) * root) / (2 * self.diffusivity)
        # The resolvent is that of the whole line, plus a layer from each end. Both are (direction, place, node).
        layers = np.exp([rates[0] * r, rates[1] * (r - 1)])
        line = np.zeros_like(layers)
        if shape:
            mirror = 2 * shape.centre
            line = np.array([shape.duhamel(rates[0], r), shape.duhamel(-rates[1], mirror - r, mirror - 1)]) / root
        rows = self.conditions[:, None, 0::2, None] + self.conditions[:, None, 1::2, None] * rates[:, None]
        misfit = np.array([shape is None, 0]) - np.einsum("cdez,dez->zc", rows, line[:, :2])
        sizes = np.linalg.solve(np.einsum("cdez,dez->zcd", rows, layers[:, :2]), misfit[..., None])
        resolvent = (line + sizes.T.swapaxes(0, 1) * layers).sum(axis=0)[2:]
        growth = history.duhamel(NODES, times[:, None]) if history else np.exp(NODES * times[:, None])
        values = (resolvent @ (WEIGHTS * growth).T).real[i, j]
        return np.where(t > 0, values, 0 if history else shape(s))


class Draft(random.Random):
    """A problem as it is drawn. Each family fills in the text, and gives the solution in unit variables.

    The text is in terms of w, which is u less its offset, or a Kirchhoff transform of that.
    """

    def __init__(self, seed: int, width: float | None) -> None:
        super().__init__(seed)
        drawn, length, duration = self.decades(-6, -1), self.decades(-3, 3), self.decades(-3, 4)
        self.width, self.smooth, self.diffusivity = width or drawn, self.random() < 0.25, self.decades(-2, 0.5)
        spans = {"x": length, "y": length * self.uniform(0.7, 2), "t": duration}
        self.x, self.y, self.t = (Axis(k, v * self.choice([0, self.uniform(-2, 2)]), v) for k, v in spans.items())
        self.amplitude = self.decades(-4, 4)
        self.offset = self.choice([0, 0, 293 if self.amplitude > 0.1 else -5 * self.amplitude])
        self.axes, self.words, self.boundary = [self.x], [], {}
        self.events: list[tuple[float, float]] = []  # the time and the duration of each sudden change
        self.define, self.initial = {"w": f"u - {self.offset}"}, {}
        self.inverse, self.equation = "{0}", f"w_t = {self.diffusivity * length**2 / duration}*"

    def decades(self, low: float, high: float) -> float:
        return 10 ** self.uniform(low, high)

    def pick(self, *words: str) -> str:
        self.words.append(self.choice(words))
        return self.words[-1]

    def value(self, text: str) -> str:
        """The text of u, from that of v."""
        return f"{self.offset} + {self.amplitude}*{self.inverse.format(f'({text})')}"

    def place(self, axis: Axis) -> float:
        """A place for a pulse, between the times or the points at which errors are measured."""
        if axis is self.t:
            return (self.randrange(7) + self.uniform(0.2, 0.8)) / 10
        return (self.randrange(300, 700) + self.uniform(-0.15, 0.15)) / 1000

    def gentle(self, axis: Axis) -> Profile:
        """A smooth profile that vanishes with its slope at 0, and in space at 1 too."""
        return sine(axis, self.uniform(1, 5) if axis is self.t else math.pi, self.choice([4, 6]))

    def pulse(self, axis: Axis) -> Profile:
        """A pulse, a train or a switch, whose integral is about 1. In a smooth problem, a gentle profile."""
        if self.smooth:
            return self.gentle(axis)
        kind, width = self.pick("top hat", "Gaussian", *["train", "switch"] * (axis is self.t)), self.width
        centre = self.place(axis)
        if axis is self.t and kind != "train":
            self.events.append((centre, 1e-4 if kind == "switch" else width))
        if kind == "Gaussian":
            return gaussian(axis, centre, width)
        if kind == "switch":
            return hats(f"{axis.name} > {axis.start + axis.length * centre}", [centre + 1], 2, 1)
        if kind == "top hat":
            low, high = (axis.start + axis.length * (centre + side * width / 2) for side in (-1, 1))
            return hats(f"{low} < {axis.name} < {high}", [centre], width, 1 / width)
        while True:  # until no pulse of the train is centred near a time at which errors are measured
            period = 1 / self.uniform(3, 20)
            centres, each = np.arange(self.uniform(0.2, 0.8) * period, 1.1, period), min(width, period / 3)
            if np.abs(centres[:, None] - TIMES).min() > 2e-3:
                text = f"mod({axis.since(centres[0] - each / 2)}, {period * axis.length}) < {each * axis.length}"
                self.events += [(centre, each) for centre in centres[centres < 1][[0, -1]]]
                return hats(text, centres.tolist(), each, period / each)

    def ends(self, axis: Axis, kinds: list[str], first: list[str] | None = None, data: str = "0") -> Array:
        """Draw conditions a v + b v_n = 0, and give their rows. The first may have its own kinds and right side."""
        if not first and self.random() < 0.2:
            self.boundary[axis.name] = self.pick("periodic")
            return np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
        rows = np.zeros((2, 4))
        for end, (side, choices, right) in enumerate([("min", first or kinds, data), ("max", kinds, "0")]):
            flux, kind = self.diffusivity, self.pick(*choices)
            a, b = {"Dirichlet": (1, 0), "Neumann": (0, flux), "Robin": (flux * self.decades(-0.5, 1.5), flux)}[kind]
            text = f"{b * axis.length}*w_n{f' + {a}*w' * (a > 0)} = {self.amplitude}*{right}"
            self.boundary[f"{axis.name}_{side}"] = text if b else f"u = {self.value(right)}"
            rows[end, 2 * end : 2 * end + 2] = a, b * (2 * end - 1)
        return rows

    def mode(self, axis: Axis, rows: Array) -> tuple[str, float, float]:
        """The text, k and phase of a low eigenfunction sin(k s + phase), for any conditions but Robin's."""
        phase, last = np.pi / 2 * (rows[0, 0] == 0), np.pi / 2 * (rows[1, 2] == 0)
        k = 2 * np.pi if rows[0, 2] else abs(last - phase) or np.pi
        return f"sin({k / axis.length}*{axis.since(0)} + {phase})", k, phase

    def instants(self) -> tuple[float, ...]:
        """Times after each event, and from when a pulse in space has spread over two of the cells of `error`."""
        width = max(self.width, 2e-3 if len(self.axes) == 1 else 2.5e-2)
        times = np.geomspace(0.1 * width**2 / self.diffusivity, 0.05, 5).tolist()
        for time, duration in self.events:
            times += (time + np.geomspace(duration, max(0.01, 2 * duration), 4)).tolist()
        return tuple(float(self.t.start + self.t.length * time) for time in sorted(times) if time < 1)

    def parabolic(self, family: str) -> Field:
        """Linear equations and their Kirchhoff transforms. In a box, the solution is a product."""
        x, t, kappa, kinds, back = self.x, self.t, self.diffusivity, ["Dirichlet", "Neumann", "Robin"], np.asarray
        plane = self.random() < 0.2
        if family == "Kirchhoff":
            forward, self.inverse, back = self.choice(KIRCHHOFF[plane:])  # v may be negative in a box
            self.define["w"] = f"{self.amplitude}*({forward.format(f'((u - {self.offset})/{self.amplitude})')})"
        speed = self.choice([-1, 1]) * min(self.uniform(0.3, 2), math.sqrt(20 * kappa)) * (family == "advection")
        loss = self.decades(-0.5, 0.7) * (family == "loss")
        rough = ["source in time", "source in space", "source in both", "boundary", "boundary", "mismatch"]
        data = self.pick("initial", *["source", "boundary"] if self.smooth else rough + ["rate"] * 4 * (loss > 0))
        start = (
            self.pulse(x) if data == "initial" else self.gentle(x) if self.random() < 0.5 or data == "rate" else None
        )
        rate, shape, history = self.pulse(t) if data == "rate" else None, None, None
        if data.startswith("source"):
            shape = self.gentle(x) if data == "source in time" else self.pulse(x)
        if data not in ("initial", "rate"):
            history = sine(t, 0, 0) if data in ("source in space", "mismatch") else self.pulse(t)
        across, second, k, phase = "1", None, 0.0, np.pi / 2
        if plane:  # the other factor diffuses by itself, or if there is forcing it is an eigenfunction
            self.axes.append(self.y)
            rows = self.ends(self.y, kinds[:2] if history else kinds)
            if history:
                across, k, phase = self.mode(self.y, rows)
            else:
                second = self.pulse(self.y) if data == "initial" else self.gentle(self.y)
                across = second.text
        kappa_y, first = kappa * (x.length / self.y.length) ** 2, {"boundary": kinds, "mismatch": kinds[:1]}.get(data)
        conditions = self.ends(x, kinds, first, f"{history.text}*{across}" if first else "0")
        rod = Rod(kappa, speed, (0 if rate else loss) + kappa_y * k**2, conditions)
        self.initial["u"] = self.value(f"{start.text}*{across}" if start else "0")
        self.equation += ("(w_xx + w_yy)" if plane else "w_xx") + f" - {speed * x.length / t.length}*w_x" * (speed != 0)
        self.equation += f" - {loss / t.length}*{rate.text if rate else 1}*w" * (loss > 0)
        self.equation += f" + {self.amplitude / t.length}*{shape.text}*{across}*{history.text}" if shape else ""

        def solution(s: Array, t: Array) -> Array:
            v = sum(rod.response(s[:, 0], t, *term) for term in [(start, None), (shape, history)] if any(term))
            v *= Rod(kappa_y, 0, 0, rows).response(s[:, 1], t, second, None) if second else np.sin(k * s[:, -1] + phase)
            return back(v * np.exp(-loss * rate.integral(t)) if rate else v)

        return solution

    def wave(self, family: str) -> Field:
        """A string that is plucked, and struck, pulled at an end or forced in one mode. By d'Alembert and images."""
        x, t, c, kinds = self.x, self.t, self.uniform(0.4, 3), ["Dirichlet", "Neumann"]
        data = self.pick("source") if self.smooth else self.pick("source", "velocity", "boundary")
        start, pulse = self.gentle(x), self.pulse(x if data == "velocity" else t)
        rows = self.ends(x, kinds, *[kinds[1:], f"{self.diffusivity / c}*{pulse.text}"] * (data == "boundary"))
        (mode, k, phase), left, right = self.mode(x, rows), *np.where(rows[[0, 1], [0, 2]], -1.0, 1.0)
        images = [((left * right) ** n * sign, way, 2 * n) for n in range(-3, 4) for sign, way in [(1, 1), (left, -1)]]
        images = [(1, 1, n) for n in range(-4, 5)] if rows[0, 2] else images
        velocity = f"{self.amplitude * c / t.length}*{pulse.text}" if data == "velocity" else "0"
        self.initial = {"u": self.value(start.text), "u_t": velocity}
        self.equation = f"u_tt = {(c * x.length / t.length) ** 2}*u_xx"
        self.equation += f" + {self.amplitude * c * k / t.length**2}*{mode}*{pulse.text}" * (data == "source")

        def line(s: Array, t: Array) -> Array:
            v = start(np.clip(s - c * t, 0, 1)) + start(np.clip(s + c * t, 0, 1))
            v += pulse.integral(s + c * t) - pulse.integral(s - c * t) if data == "velocity" else 0
            return (v + pulse.integral(t - np.abs(s) / c) if data == "boundary" else v) / 2

        def solution(s: Array, t: Array) -> Array:
            v = sum(sign * line(way * s[:, 0] + shift, t) for sign, way, shift in images)
            return v + np.sin(k * s[:, 0] + phase) * pulse.duhamel(1j * c * k, t).imag if data == "source" else v

        return solution

    def burgers(self, family: str) -> Field:
        """The Cole-Hopf solution from a point mass, started when it has spread to the width of a pulse."""
        x, t, kappa, centre, gain = self.x, self.t, self.diffusivity, self.place(self.x), self.decades(0, 2)
        age = (0.5 if self.smooth else self.width) ** 2 / (4 * math.pi * kappa)
        self.define["spread"] = f"sqrt({4 * kappa}*({t.since(0)}/{t.length} + {age}))"
        self.define["r"] = f"{x.since(centre)}/{x.length}/spread"
        self.define["v"] = f"exp(-r^2)/(sqrt(pi)*spread*({1 / gain} + erfc(r)/2))"
        self.equation += f"w_xx - {2 * kappa * x.length / t.length / self.amplitude}*w*w_x"
        self.initial["u"], self.boundary["all"] = self.value("v"), f"u = {self.value('v')}"
        self.words += ["initial", "Dirichlet"]

        def solution(s: Array, t: Array) -> Array:
            spread = np.sqrt(4 * kappa * (t + age))
            r = (s[:, 0] - centre) / spread
            return np.exp(-(r**2)) / (np.sqrt(np.pi) * spread * (1 / gain + erfc(r) / 2))

        return solution

    def reaction(self, family: str) -> Field:
        """The Allen-Cahn equation, with the source that makes one mode change its height in a tanh step."""
        x, t, rate, step = self.x, self.t, self.uniform(0.5, 3), self.uniform(0.5, 1.5)
        centre, width = self.place(t), 0.5 if self.smooth else self.width
        self.words.append("source in time")
        self.events.append((centre, width))
        mode, k, phase = self.mode(x, self.ends(x, ["Dirichlet", "Neumann"]))
        self.define["ramp"] = f"tanh({t.since(centre)}/{width * t.length / 2})"
        self.define["v"] = f"(1 + {step / 2}*ramp)*{mode}"
        source = f"{step / width}*(1 - ramp^2)*{mode} + {self.diffusivity * k**2}*v - {rate}*(v - v^3)"
        self.equation += (
            f"w_xx + {rate / t.length}*(w - w^3/{self.amplitude**2}) + {self.amplitude / t.length}*({source})"
        )
        self.initial["u"] = self.value("v")
        return lambda s, t: (1 + step / 2 * np.tanh(2 * (t - centre) / width)) * np.sin(k * s[:, 0] + phase)


SHARES = {"diffusion": 26, "loss": 18, "advection": 16, "Kirchhoff": 14, "wave": 14, "Burgers": 6, "reaction": 6}


def generate(seed: int, width: float | None = None) -> Case:
    """The problem of a seed. A width, at most 0.1 of the span, replaces the one that is drawn."""
    draft = Draft(seed, width)
    (family,) = draft.choices(list(SHARES), list(SHARES.values()))
    solution = getattr(draft, family.lower(), draft.parabolic)(family)
    starts, lengths = np.array([axis[1:] for axis in [*draft.axes, draft.t]]).T
    *box, time = np.c_[starts, starts + lengths].tolist()
    spec = {"fields": ["u"], "domain": {"box": box}, "time": time, "define": draft.define}
    spec |= {"equations": [draft.equation], "initial": draft.initial, "boundary": draft.boundary}

    def exact(x: Array, t: Array) -> Array:
        unit = (np.c_[x, t] - starts) / lengths
        return draft.offset + draft.amplitude * solution(unit[:, :-1], unit[:, -1])

    size = "smooth" if draft.smooth else "jump" if {"switch", "mismatch"} & {*draft.words} else f"{draft.width:.0e}"
    return Case(f"{family} {len(box)}-D, {size}: {', '.join(draft.words)}", spec, exact, draft.instants())


def error(case: Case, solution: Field) -> float:
    """The rms error of u over the standard deviation of the truth, at cell centres and 11 times."""
    box = case.spec["domain"]["box"]
    cells = 1000 if len(box) == 1 else 80
    lines = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in box]
    *x, t = (grid.ravel() for grid in np.meshgrid(*lines, np.linspace(*case.spec["time"], len(TIMES)), indexing="ij"))
    truth = case.exact(points := np.stack(x, axis=-1), t)
    return float(np.sqrt(np.mean((np.asarray(solution(points, t))[:, 0] - truth) ** 2)) / truth.std())
