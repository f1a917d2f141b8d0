"""The array type of all numerical code, and the largest value that it may hold."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

LARGEST_VALUE = 1e100  # no sensor reads this, and an estimate beyond it has diverged
