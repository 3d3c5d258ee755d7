"""Types for functions that serve both the host, in NumPy, and traced code."""

from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array

AnyArray: TypeAlias = Array | np.ndarray
"""Either kind, where a function's arguments may be mixed."""

SameArray = TypeVar("SameArray", np.ndarray, Array)
"""One kind throughout: a function answers in the kind that it is given."""
