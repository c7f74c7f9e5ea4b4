"""Names for the kinds of array that the signatures use.

They are for the reader. numpy's stubs lose dtypes in arithmetic, so all are one type to mypy.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[Any]
Complexes = NDArray[Any]
Bools = NDArray[Any]
Ints = NDArray[Any]
Records = Any
