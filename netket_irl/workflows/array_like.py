"""Lets an object stand in for a read-only NumPy array that is built on demand."""

from collections.abc import Iterator
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class ArrayLike(NDArrayOperatorsMixin):
    """Has every operator, method and attribute of the array.

    Hashing and truth stay those of an ordinary object, and so does equality with
    anything but numbers. An operator such as ``*=`` gives a new array.
    """

    ndim, dtype = 2, np.dtype(float)

    def _array(self) -> np.ndarray:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """The array's shape, known without building it."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The array's number of entries."""
        return prod(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._array(), dtype, copy=copy)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Any:
        if "out" in options:
            if options["out"][0] is self is inputs[0]:
                del options["out"]
            else:
                options["out"] = tuple(map(_plain, options["out"]))
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    # A type checker would take any name for an attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or not hasattr(np.ndarray, name):
                return object.__getattribute__(self, name)
            if callable(getattr(np.ndarray, name)):
                return lambda *args, **kw: getattr(self._array(), name)(*args, **kw)
            return getattr(self._array(), name)

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(other) if _is_numeric(other) else NotImplemented

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(other) if _is_numeric(other) else NotImplemented

    __hash__ = object.__hash__

    def __getitem__(self, index: Any) -> Any:
        return self._array()[index]

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._array())


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, ArrayLike) else value


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.number | int | float | complex | list)
