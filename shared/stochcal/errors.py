"""The errors stochcal raises on purpose.

A message gives the input, what was found and the remedy. The command line prints it without a
traceback, and exits with status 2 for an `InputError` and 1 for the others.
"""


class StochcalError(Exception):
    """Base of every error raised on purpose."""


class InputError(StochcalError):
    """Something the user gave cannot be used."""


class SettingsError(InputError):
    """An option is wrong, or options contradict each other or the data."""


class MeasurementSetError(InputError):
    """A Measurement Set is missing, locked, ambiguous or holds nothing to solve."""


class SkyModelError(InputError):
    """A sky model, cluster file or region file cannot be read."""


class SolutionsError(InputError):
    """A solution file or checkpoint cannot be read, or does not fit the data."""


class FederationError(InputError):
    """The aggregator refused a centre or its contribution."""


class StorageError(StochcalError):
    """A write failed, as on a full disk. The run can be resumed."""


class UnavailableError(StochcalError):
    """A service did not answer in time."""


class LostStateError(StochcalError):
    """A service no longer knows the job or the step, as after a restart."""


class CancelledError(StochcalError):
    """The job was cancelled, or its process is stopping."""
