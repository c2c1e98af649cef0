"""A problem is a frozen record, and each transform leaves it as it was."""

import copy
import dataclasses
import pickle
import warnings

import numpy as np
import pytest
from helpers import rod

import rkpinn_lightning as rk
from rkpinn_lightning.language import algebra
from rkpinn_lightning.language.variables import Span
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.problem.transforms.regularisation import mixed_form, with_layers, with_viscosity
from rkpinn_lightning.problem.transforms.spreading import near_singularities, spread_sources
from rkpinn_lightning.problem.transforms.substitution import isolate, map_expressions, modified

RELEASED_MEMBERS = """boundary conditions conserving constants coordinates corner_members dim domain duration end
equations exact expression expressions features fields fixed floating from_dict from_file functions given guess initial
inputs integrals interfaces inverse is_distributed laws leaves lumped materials member member_at monitors observations
order outputs periodic places present quantities read_points reference scope setting singularities spec start start_key
states steady tables unknowns values variables velocities"""


def rough():
    equation = "u_t = diff((1 + u^2)*u_x, x) + exp(-((x - 0.3)/1e-4)^2)"
    return rod(equations=equation, initial={"u": "x < 0.5"}, exact=None)


def corner():
    domain = {"polygon": [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
    return rk.Problem(fields=["u"], domain=domain, equations="laplace(u) = 1", boundary={"all": "u = 0"})


def family():
    return rk.Problem(fields=["y"], time=[0, 1], equations="y_t = -k*y", initial={"y": 1}, vary={"k": [1, 2]})


def contents(problem):
    zones = [(detail.breaks.tolist(), detail.patches.tolist()) for detail in problem.features.details]
    return problem.conditions, list(problem.states), problem.inputs, zones


@pytest.mark.parametrize(
    ("make", "transform"),
    [
        (rough, lambda problem: with_layers(problem, 1e-3)),
        (rough, lambda problem: with_viscosity(problem, 1e-3)),
        (rough, mixed_form),
        (rough, spread_sources),
        (rough, lambda problem: map_expressions(problem, lambda expr: 2 * expr)),
        (rough, lambda problem: isolate(problem, algebra.TIME)),
        (corner, near_singularities),
        (family, lambda problem: problem.member(np.array([1.5]))),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_transform_gives_another_problem_and_leaves_its_own(make, transform):
    before = contents(problem := make())
    other = transform(problem)
    assert type(other) is rk.Problem and contents(other) != before == contents(problem)


def test_an_isolated_expression_has_features_of_its_own():
    step = algebra.apply("<", algebra.TIME, algebra.constant(7))
    features = isolate(rough(), step, Span(5, 10)).features
    assert features.time.breaks == pytest.approx([7]) and not features.narrow_in_space


def test_a_misspelt_change_is_refused():
    with pytest.raises(TypeError, match="equation"):
        modified(rod(), equation=[])


def test_every_released_member_can_be_read():
    problem = rod()
    assert not [name for name in RELEASED_MEMBERS.split() if not hasattr(problem, name)]
    assert not dataclasses.is_dataclass(problem)  # which Lightning and jsonargparse would take apart


@pytest.mark.parametrize("name", ["exact", "end"])
def test_an_assignment_warns_and_takes_effect(name):
    problem = rod()
    with pytest.warns(DeprecationWarning, match=name):
        setattr(problem, name, 3)
    assert getattr(problem, name) == 3


def test_a_subclass_keeps_attributes_of_its_own():
    class Labelled(rk.Problem):
        def __init__(self):
            super().__init__(**family().spec)
            self.label = "decay"

    with warnings.catch_warnings(action="error"):
        member = Labelled().member(np.array([1.5]))
    assert (type(member), member.label, member.setting) == (Labelled, "decay", "k = 1.5")


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_copy_has_the_same_nodes(duplicate):
    problem = spread_sources(rough())
    assert contents(twin := duplicate(problem)) == contents(problem) and twin.laws == problem.laws


def test_scales_are_frozen():
    scales = Scales(problem := rough())
    assert len(scales.for_form(mixed_form(problem)).amplitudes) == 2 and len(scales.amplitudes) == 1
    with pytest.raises(AttributeError):
        scales.amplitudes = np.ones(1)


def test_nodes_are_found_by_their_class():
    expr = rod().expression("x*u_xx + integral(u_x^2)")
    (inner, outer), (integral,) = expr.find_nested(algebra.Field), expr.find(algebra.Integral)
    assert expr.fields == [outer] and (outer.index, outer.derivative.axes, inner.derivative.axes) == (0, (0, 0), (0,))
    assert integral.operand is inner**2 and [leaf.axis for leaf in expr.find(algebra.Coordinate)] == [0]
