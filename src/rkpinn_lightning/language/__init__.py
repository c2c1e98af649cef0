"""The language of expressions: typed nodes, the parser, the variables, and evaluation on tensors or intervals."""

from .algebra import ONE, TIME, TIME_AXIS, VALUE, ZERO, Coordinate, Deferred, Derivative, Expr, Field, Integral, Place
from .expressions import Scope
from .tensors import Value, components
from .variables import GOLDEN, SLACK, Array, Mask, Points, Span, Variables
