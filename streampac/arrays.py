"""Names for the array types used throughout."""

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Real = TypeVar("Real", float, Floats)
"""For a formula that kernels apply to numbers, and other code to arrays."""
Causes: TypeAlias = NDArray[np.uint8]
"""For each sample, why it is left out; 0 if it is not. See `pipeline.quality.holes`."""
