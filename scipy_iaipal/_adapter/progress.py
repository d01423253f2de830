"""Shows iterates to the user: the callback, and the table of `disp`."""

import inspect
import re
from typing import Any, Literal

import numpy as np

from .._checks import callable_
from .._core.model.iterate import Iterate
from .._core.model.status import Status, Stop
from .._core.model.work import HEARTBEAT_SECONDS, Work
from .functions import parameters
from .result import Report

HEADER = " iter  gradients     inner      objective  optimality  violation  penalty  seconds  route"
EVERY_LINE = 20  # iterations that are all shown
THINNING = 10  # later ones are shown at intervals that are powers of this
# An optional second parameter takes the state only if its name asks for it: others are closures.
STATE_NAMES = re.compile(r"_|.*(state|status|res|result|info)$|opt", re.IGNORECASE)


class Progress:
    """Observes a run."""

    def __init__(self, callback: Any, disp: bool, work: Work) -> None:
        self.callback = callback
        if callback is not None:
            self._style = _style(callback)
            self._errors = np.geterr()  # it runs under the user's own NumPy error settings
        self.disp = disp
        self.work = work
        self._header = HEADER + "\n"  # until it is printed
        self._shown = 0.0  # when the last line was printed
        self._pending: Iterate | None = None
        if disp:
            work.heartbeat = lambda: self._print(f"{'working':>14}{'':32}")

    def observe(self, report: Report, iterate: Iterate) -> None:
        """Show one iterate; the callback may stop the run."""
        work = self.work
        if self.disp:
            self._pending = iterate
            stride = THINNING ** len(str(work.nit // EVERY_LINE)) if work.nit > EVERY_LINE else 1
            if work.nit % stride == 0 or work.seconds() - self._shown > HEARTBEAT_SECONDS:
                self._flush()
        if self.callback is not None:
            try:
                with np.errstate(**self._errors):
                    self._call_back(report, iterate)
            except StopIteration:
                raise Stop(Status.CALLBACK) from None

    def _call_back(self, report: Report, iterate: Iterate) -> None:
        x = iterate.certificate.x.copy()
        if self._style == "x":
            self.callback(x)
        elif self._style == "result":
            self.callback(intermediate_result=report.state(iterate))
        else:
            answer = self.callback(x, report.state(iterate))
            if answer is True or (self._style == "state" and answer):
                raise StopIteration

    def finish(self, message: str) -> None:
        """Close the table."""
        if self.disp:
            self.work.heartbeat = None  # an operator in the result may still be applied
            self._flush()
            print(message, flush=True)

    def _flush(self) -> None:
        if self._pending:
            c = self._pending.certificate
            self._print(
                f"{c.fun:14.7e} {c.optimality:11.2e} {c.violation:10.2e} {c.penalty:8.1e}",
                self._pending.algorithm,
            )
        self._pending = None

    def _print(self, middle: str, algorithm: str = "") -> None:
        work = self.work
        self._shown = work.seconds()
        line = f"{work.nit:5} {work.njev:10} {work.ninner:9} {middle} {self._shown:8.2f}"
        print(f"{self._header}{line}  {algorithm}".rstrip(), flush=True)
        self._header = ""


def _style(callback: Any) -> Literal["x", "result", "state", "optional state"]:
    """How to call it: by one of SciPy's two signatures, or as trust-constr's ``(x, state)``.

    Any true answer stops the run if the state is a required parameter, and only True otherwise.
    """
    taken = parameters(callable_(callback, "`callback`"))
    if [p.name for p in taken] == ["intermediate_result"]:
        return "result"
    positional = [p for p in taken if p.kind < p.VAR_POSITIONAL]
    if len(positional) < 2:
        # With `**kwargs` too, it is a wrapper around a function of unknown signature.
        others = [p.kind for p in taken if p.kind >= p.VAR_POSITIONAL]
        return "optional state" if others == [inspect.Parameter.VAR_POSITIONAL] else "x"
    second = positional[1]
    if second.default is second.empty:
        return "state"
    return "optional state" if second.default is None and STATE_NAMES.match(second.name) else "x"
