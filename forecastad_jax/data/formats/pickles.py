"""Pickled arrays, as the ForecastAD authors publish their frames, read without running anything they name.

Not even NumPy's own constructors are called: they accept object types and any size. Stand-ins collect the bytes.
"""

import io
import pickle
import pickletools
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from forecastad_jax.data.formats.arrays import Stored, from_named
from forecastad_jax.data.limits import check_array, check_size
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError

_REMEDY = "only arrays of numbers and plain containers are loaded from pickles, so save it as .npy."


class _Type:
    def __init__(self, code: str, *_: Any) -> None:
        if not re.fullmatch(r"[biufSUM]\d+", code):
            raise InputError(f"it holds an array of type {code!r}; {_REMEDY}")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if self.dtype.kind == "M":
            unit, multiple = state[-1][1][:2]
            self.dtype = np.dtype(f"M8[{int(multiple)}{unit.decode()}]")
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    values: np.ndarray

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, kind, is_fortran, content = state[-4:]
        self.values = _from_buffer(content, kind, shape, "F" if is_fortran else "C").values


def _from_buffer(content: bytes | str, kind: _Type, shape: tuple[int, ...], order: Any, axes: Any = None) -> _Array:
    flat, array = np.frombuffer(_as_bytes(content), kind.dtype), _Array()
    array.values = flat.reshape(shape, order=order) if axes is None else flat.reshape(shape).transpose(axes)
    return array


def _as_bytes(content: bytes | str = b"", *_: Any) -> bytes:
    return content.encode("latin-1") if isinstance(content, str) else content


_STAND_INS: dict[tuple[str, str], Any] = {
    ("numpy", "dtype"): _Type,
    ("numpy", "ndarray"): lambda *_: _Array(),
    ("numpy.core.multiarray", "_reconstruct"): lambda *_: _Array(),
    ("numpy.core.multiarray", "scalar"): lambda kind, content: _from_buffer(content, kind, (), "C"),
    ("numpy.core.numeric", "_frombuffer"): _from_buffer,
    ("_codecs", "encode"): _as_bytes,
    ("__builtin__", "bytes"): _as_bytes,
}


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        stand_in = _STAND_INS.get((module.replace("._core.", ".core."), name))
        if stand_in is None:
            raise InputError(f"it asks to run {module}.{name}; {_REMEDY}")
        return partial(stand_in)  # a fresh object, since a pickle may set attributes on what it is given


def read_pickle(path: Path, options: ReadOptions) -> Recording:
    """An array, a list of arrays or numbers, or a dict of these."""
    check_size(path.stat().st_size, options)
    content = path.read_bytes()
    for operation, argument, _ in pickletools.genops(content):
        if operation.name.endswith("PUT") and int(argument or 0) > len(content):  # would allocate that many slots
            raise ValueError("its memo is larger than the file")
    loaded = _ArraysOnly(io.BytesIO(content), encoding="latin-1").load()
    named = loaded if isinstance(loaded, dict) else {"values": loaded}
    arrays = {str(name): _as_array(item, options) for name, item in named.items()}
    stored = {name: Stored(array.shape, array.dtype, array.copy) for name, array in arrays.items()}
    return from_named(stored, path, options)


def _as_array(item: Any, options: ReadOptions) -> np.ndarray:
    shape, first = list[int](), item
    while isinstance(first, list | tuple) and first and len(shape) < 8:  # a list can repeat one large item for free
        shape.append(len(first))
        first = first[0]
    leaf = first.values if isinstance(first, _Array) else np.zeros(())
    check_array((*shape, *leaf.shape), leaf.dtype, options)

    def unwrap(node: Any, depth: int) -> Any:
        if isinstance(node, list | tuple) and depth < len(shape) and len(node) == shape[depth]:
            return [unwrap(child, depth + 1) for child in node]
        if depth < len(shape) or (isinstance(node, list | tuple) and node):
            raise InputError("its lists differ in length; save each recording in a file of its own.")
        return node.values if isinstance(node, _Array) else node

    return np.asarray(unwrap(item, 0))
