"""What a reader had to assume. The command line prints each once; in Python they are warnings."""

import warnings


class Assumption(UserWarning):
    """An input could be read in more than one way, or a part of it is not used."""


def assume(text: str) -> None:
    warnings.warn(text, Assumption, stacklevel=1)
