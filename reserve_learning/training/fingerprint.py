"""A hash of what an object holds, which is the same in every process."""

import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from reserve_learning.layer.layer import DispatchLayer

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
# Their classes are known by name alone: they patch their own methods as a process runs.
_LIBRARIES = {"lightning", "numpy", "pandas", "scipy", "torch", *sys.stdlib_module_names}


class NoFingerprintError(Exception):
    """Some part of an object, such as an open file, has no content that could be hashed."""


def fingerprint(value: object) -> str:
    """The SHA-256 of all that ``value`` holds, at any depth, with the code of its classes.

    Nothing is left out but cached properties, gradients, and a layer's memory of earlier solves.
    A pickle would not do: its bytes depend on the order of sets and on which objects are shared.
    """
    return _hash(value, (), {}).hex()


def _hash(value: object, parents: tuple[int, ...], classes: dict[type, bytes]) -> bytes:
    if type(value) in _PLAIN:
        content = b"b" + value if isinstance(value, bytes) else ascii(value).encode()
        return hashlib.sha256(content).digest()
    if id(value) in parents:
        return _hash(f"{parents[::-1].index(id(value))} levels up", (), classes)
    parents = (*parents, id(value))
    parts = [_hash(part, parents, classes) for part in _parts(value)]
    if isinstance(value, set | frozenset):
        parts.sort()
    if not isinstance(value, type):
        if type(value) not in classes:
            classes[type(value)] = _hash(type(value), (), classes)
        parts.insert(0, classes[type(value)])
    return hashlib.sha256(b"".join(parts)).digest()


def _parts(value: Any) -> list[Any]:
    """The simpler values that, with its class, make up ``value``."""
    if type(value) in (list, tuple, set, frozenset):
        return list(value)
    if type(value) is dict:
        return [each for pair in value.items() for each in pair]
    if isinstance(value, DispatchLayer):
        return [value.program]
    if isinstance(value, torch.Tensor):
        dense = value.detach().cpu().to_dense()
        exact = dense.double() if dense.is_floating_point() else dense  # NumPy has no bfloat16
        return [str(value.dtype), value.requires_grad, exact.numpy()]
    if isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value):
        if value.dtype.hasobject:
            return [str(value.dtype), value.shape, value.tolist()]
        content = np.ascontiguousarray(value)
        return [str(value.dtype), value.shape, hashlib.sha256(content).digest()]  # type: ignore[arg-type]
    if sparse.issparse(value):
        rows = sparse.csr_array(value, copy=True)
        rows.sum_duplicates()  # which also sorts; SciPy may do so in place at any use
        return [rows.shape, rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)]
    if isinstance(value, pd.DataFrame):
        return [value.index, *value.items()]
    if isinstance(value, pd.Series):
        return [value.index, value.name, str(value.dtype), value.to_numpy()]
    if isinstance(value, pd.Index):
        return [list(value.names), str(value.dtype), value.to_numpy()]
    if isinstance(value, type | FunctionType | CodeType | ModuleType):
        return list(_definition(value))
    return _pickled_parts(value)


def _definition(value: type | FunctionType | CodeType | ModuleType) -> Iterator[Any]:
    if isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, type):
        yield f"{value.__module__}.{value.__qualname__}"
        for base in value.__mro__:
            if not _in_library(base):
                yield dict(_members(base))
    else:
        yield f"{value.__module__}.{value.__qualname__}"
        yield [cell.cell_contents for cell in value.__closure__ or ()]
        if not _in_library(value):
            yield from (value.__code__, value.__defaults__, value.__kwdefaults__)


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """The code of a class's own methods and properties, and a torch module's constants."""
    for name, member in vars(kind).items():
        inner = member.fget if isinstance(member, property) else member
        if isinstance(inner, FunctionType | staticmethod | classmethod):
            code = getattr(inspect.unwrap(inner), "__code__", None)  # type: ignore[arg-type]
            yield name, (type(member), code)
        elif type(member) in _PLAIN and issubclass(kind, torch.nn.Module) and name[:2] != "__":
            yield name, member


def _in_library(value: type | FunctionType) -> bool:
    return str(value.__module__).partition(".")[0] in _LIBRARIES


def _pickled_parts(value: Any) -> list[Any]:
    """What ``copy`` and ``pickle`` would rebuild ``value`` from."""
    if isinstance(value, Mapping) and not hasattr(value, "__dict__"):
        return [dict(value)]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception as error:  # a class may refuse in any way
        raise NoFingerprintError(f"a {type(value).__qualname__} ({error})") from error
    if isinstance(recipe, str):  # a global, such as a built-in function
        return [getattr(value, "__module__", None), recipe]
    maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    if isinstance(state, dict):
        state = {
            name: each
            for name, each in state.items()
            if not isinstance(getattr(type(value), str(name), None), cached_property)
        }
    return [maker, arguments, state or None, list(items or ()), list(pairs or ())]
