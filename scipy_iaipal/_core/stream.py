"""What a method is: a stream of certified iterates."""

from collections.abc import Callable, Generator

from .certificate import Iterate
from .judge import Judge
from .problem import Problem

Iterates = Generator[Iterate, None, None]
# A method is given the certified start, and yields without end or until it stalls. The driver
# stops it at a success, and `Stop` from any depth ends it with another status.
Method = Callable[[Problem, Judge, Iterate], Iterates]
