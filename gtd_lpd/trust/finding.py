"""A remark on a result, and the warning that a serious one becomes."""

from typing import NamedTuple


class EvaluationWarning(UserWarning):
    """The values may be wrong, for the reason given."""


class Finding(NamedTuple):
    """One remark. Serious ones are also raised as warnings."""

    text: str
    serious: bool = False
