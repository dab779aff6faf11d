"""The errors that users are meant to read."""


class InputError(ValueError):
    """A mistake that the user can mend. The message names the cause and the cure, and no key."""


class JobError(RuntimeError):
    """A run that failed for a reason other than its arguments. The message quotes no key."""
