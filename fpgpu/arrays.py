"""The array type that all layers share."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# Inside `scheme` and `backends` an Array may also live on a device.
Array: TypeAlias = NDArray[Any]
