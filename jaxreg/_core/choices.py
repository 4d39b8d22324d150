"""The values that each option takes, for type checkers and for the checks at run time."""

from typing import Literal, TypeAlias

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
