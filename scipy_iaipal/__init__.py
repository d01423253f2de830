from . import prox
from ._adapter.constraints import OperatorConstraint
from ._adapter.method import iaipal
from ._core.status import Status
