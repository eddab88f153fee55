"""NumPy's arrays and scalars as plain data. NumPy is optional, and nothing here uses pickle."""

import sys
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Layout:
    """What is needed, beside its bytes, to make an array again. Each field is valid JSON."""

    #: As in the header of an .npy file.
    dtype: Any
    #: None for a scalar, which is not the same as an array of no dimensions.
    shape: list[int] | None
    order: Literal["C", "F"]


def may_exist() -> bool:
    """False if the program has not imported NumPy, and so can have no arrays."""
    return hasattr(sys.modules.get("numpy"), "ndarray")


def is_array(value: Any) -> bool:
    """False for a subclass such as a masked array, whose bytes are not all of its state.

    `memmap` is the exception: joblib hands its workers one in place of a large array.
    """
    if not may_exist():
        return False
    numpy, kind = sys.modules["numpy"], type(value)
    if isinstance(value, numpy.generic):
        return kind is value.dtype.type
    return kind in (numpy.ndarray, numpy.memmap)


def take_apart(array: Any) -> tuple[Layout, memoryview]:
    """The bytes are not copied unless the array has gaps between its elements."""
    import numpy

    if array.dtype.hasobject or array.dtype.metadata:
        raise TypeError(f"an array of dtype {array.dtype} holds Python objects, and not plain data")
    is_fortran = array.flags.f_contiguous and not array.flags.c_contiguous
    layout = Layout(
        dtype=numpy.lib.format.dtype_to_descr(array.dtype),
        shape=None if isinstance(array, numpy.generic) else list(array.shape),
        order="F" if is_fortran else "C",
    )
    return layout, numpy.asarray(array).ravel(layout.order).view(numpy.uint8).data


def put_together(layout: Layout, data: bytes) -> Any:
    import numpy

    dtype = numpy.lib.format.descr_to_dtype(layout.dtype)
    # `frombuffer` refuses a dtype of objects, so stored bytes can never be taken for pointers.
    flat = numpy.frombuffer(data, dtype)
    if layout.shape is None:
        return flat.copy()[0]
    # The copy is writable and owns its memory, like the array that the function returned.
    return flat.reshape(layout.shape, order=layout.order).copy(order=layout.order)
