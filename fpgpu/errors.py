"""The exceptions and the warnings that fpgpu raises, and how they reach the user's own line."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_PACKAGE = os.path.dirname(__file__) + os.sep


class FpgpuError(Exception):
    """Base of every fpgpu error.

    Attributes
    ----------
    reasons : dict of int to str
        When the error concerns some sweep members only: the cause for each, by flat index.
    """

    def __init__(self, message: str, reasons: dict[int, str] | None = None) -> None:
        super().__init__(message)
        self.reasons = reasons or {}


class ProblemError(FpgpuError, ValueError):
    """The input cannot be solved as given. The message names the cause and a remedy."""


class Outrun(ProblemError):
    """A negative loss makes mass faster than it can leave."""


class NegativeTerm(ProblemError):
    """A term that cannot be negative is."""


class ConvergenceError(FpgpuError, RuntimeError):
    """An iteration diverged or stalled, so there is no answer to trust."""


class UnsettledFlux(ConvergenceError):
    """Rates that follow the density have not come to rest, or cannot resolve the answer."""


class Restless(ConvergenceError):
    """A density has outrun all the steps that are allowed, so there is no use in trying again."""


class BackendError(FpgpuError, RuntimeError):
    """A backend, a device or a cluster that was asked for cannot be used."""


class AccuracyWarning(UserWarning):
    """The answer is probably inaccurate. The message names the members and a remedy."""


class ResolutionWarning(AccuracyWarning):
    """The numbers are accurate, but the reported cells cannot show the density."""


def _is_ours(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith(_PACKAGE)


def warn(message: str, kind: type[Warning]) -> None:
    """Issue a warning from the line that called into fpgpu."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and _is_ours(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, kind, stacklevel=level)


def public(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Leave the solver's own frames out of the traceback of a mistake in the input.

    Setting FPGPU_TRACEBACK keeps them.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        try:
            return function(*arguments, **options)
        except FpgpuError as error:
            _shorten(error)
            raise

    return call


def _shorten(error: FpgpuError) -> None:
    """Of an error in the user's own callable, the frames in that callable are kept."""
    if os.environ.get("FPGPU_TRACEBACK"):
        return
    cause = error.__cause__
    while isinstance(cause, FpgpuError):
        cause = cause.__cause__
    if cause:
        while cause.__traceback__ and _is_ours(cause.__traceback__.tb_frame):
            cause.__traceback__ = cause.__traceback__.tb_next
        cause.__suppress_context__ = True
    error.__cause__ = cause
    error.__traceback__ = None
