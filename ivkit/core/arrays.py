"""The names of the two array types that signatures use."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Codes = NDArray[np.intp]  # one label per row, counted from zero
