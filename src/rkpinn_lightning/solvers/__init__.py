"""The ways of minimising the loss, and the results that they give. Nothing here imports Lightning."""

from .ranks import Ranks
from .result import Estimate, Result, Status
from .settings import DATA_NAMES, DIRECT, LEVENBERG, NETWORKS, OWN_NETWORK, SETTING_NAMES, Settings, check_device
from .solver import Additions, Solver
from .survey import Survey
from .warm_start import WarmStart
