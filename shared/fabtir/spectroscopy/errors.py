"""The root exceptions. They live here because this package may import nothing else of ours."""


class FabtirError(Exception):
    """A failure whose message is written for the user, so it is shown without a traceback."""


class InputError(FabtirError, ValueError):
    """The input is wrong, and trying again cannot help.

    The message gives the value, the limit and the fix.
    """
