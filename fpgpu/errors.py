"""The exceptions and the warning that fpgpu raises."""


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
