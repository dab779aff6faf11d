"""The errors and warnings that users are meant to read."""

import logging

# For warnings that may not enter a result or a file. Unless configured, it writes to stderr.
log = logging.getLogger("ldp_udfs")


class InputError(ValueError):
    """A mistake that the user can mend. The message names the cause and the cure, and no key."""


class JobError(RuntimeError):
    """A run that failed for a reason other than its arguments. The message quotes no key."""
