"""Families, forecasters, encoders and calibrators, as JSON and tensors.

An object is saved as its class, the arguments that it was built with, its weights, and whatever
else it has gained since, such as a layer made in ``start``. Where the arguments are not known, as
after a factory function, it is saved member by member.

Unlike a pickle, the result can name no function to call, and only classes that the registry finds.
"""

import copyreg
import io
import pickle
import weakref
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from datetime import date, datetime, timedelta
from enum import Enum
from functools import partial
from pathlib import Path, PurePath
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from reserve_learning import registry
from reserve_learning.calibration.calibrator import Calibrator
from reserve_learning.errors import InputError
from reserve_learning.instantiate import ARGUMENTS
from reserve_learning.sets.family import SetFamily
from reserve_learning.sets.quantiles.base import QuantileForecaster

#: An object as JSON: ``class``, ``arguments``, ``members``, ``weights`` and ``double``.
Node = dict[str, Any]

_BASES = (SetFamily, QuantileForecaster, Calibrator)
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset, "Size": torch.Size}
#: Values that their text gives whole: the class of each, and what reads it.
_TEXTS: dict[str, tuple[type, Any]] = {
    "path": (PurePath, Path),
    "time": (datetime, pd.Timestamp),
    "date": (date, date.fromisoformat),
    "span": (timedelta, pd.Timedelta),
    "device": (torch.device, torch.device),
}
_ACTIVATIONS = ("relu", "leaky_relu", "elu", "selu", "gelu", "silu", "softplus", "tanh", "sigmoid")
_CONSTANTS = {
    f"{module.__name__}.{name}": each
    for module in (torch, nn.functional)
    for name, each in vars(module).items()
    if name in _ACTIVATIONS or isinstance(each, torch.dtype)
}
_READERS: dict[str, Any] = {
    **_COLLECTIONS,
    **{tag: reader for tag, (_, reader) in _TEXTS.items()},
    "dict": dict,
    "constant": _CONSTANTS.__getitem__,
    "enum": lambda parts: parts[0].__members__[parts[1]],
    "record": lambda parts: tuple.__new__(*parts),
    "partial": lambda parts: partial(parts[0], *parts[1], **parts[2]),
}
_NOT_MEMBERS = {*vars(nn.Module()), ARGUMENTS}


class Packer:
    """Turns objects into JSON, and gathers the ``tensors`` that it refers to."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._packed: dict[int, tuple[Tensor, Node]] = {}  # so that shared weights stay shared
        self._classes: dict[str, type] = {}
        self._open: set[int] = set()

    def part(self, part: Any, name: str) -> Node:
        """An object that is known to unpack. Its tensors' keys start with ``name``."""
        with torch.random.fork_rng(devices=[]):
            node = self.value(part, name)
            try:
                self._unpacker().value(node)
            except Exception as error:
                raise InputError(f"{name} cannot be built again ({error!r})") from error
        return node

    def own_module(self, module: nn.Module, name: str) -> Node:
        """A module that the user made, and can make again. Its weights will do, if need be."""
        weights, before = self._weights(module, name), self._mark()
        try:
            whole = self.part(module, name)
        except Exception:  # its own way of copying itself may raise anything
            whole, (self.tensors, self._packed) = {}, before
        return whole | weights | {"own": registry.name_of(type(module))}

    def value(self, value: Any, name: str) -> Any:
        """Any value that a file can hold."""
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if isinstance(value, Tensor):
            return self._tensor(value, name)
        if isinstance(value, np.ndarray | np.generic):
            return self._array(value, name)
        for tag, (accepted, _) in _TEXTS.items():
            if isinstance(value, accepted):
                return {tag: str(value)}
        for text, constant in _CONSTANTS.items():
            if value is constant:
                return {"constant": text}
        if isinstance(value, Enum):
            return {"enum": [self.value(kind, name), value.name]}
        if isinstance(value, type):
            return {"type": self._class(value, name)}
        if id(value) in self._open:
            raise InputError(f"{name} refers to what holds it")
        self._open.add(id(value))
        try:
            return self._holder(value, name)
        finally:
            self._open.remove(id(value))

    def _holder(self, value: Any, name: str) -> Any:
        if isinstance(value, partial):
            return {"partial": self.value([value.func, value.args, value.keywords], name)}
        if isinstance(value, Mapping):
            pairs = [[self.value(it, f"{name}.{pair[0]}") for it in pair] for pair in value.items()]
            return {"dict": pairs}
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return {"record": self.value([type(value), [*value]], name)}
        exact = type(value) in _COLLECTIONS.values()
        if exact or (isinstance(value, Sequence) and not isinstance(value, str | bytes | tuple)):
            items = [self.value(each, f"{name}.{at}") for at, each in enumerate(value)]
            return {type(value).__name__: items} if exact else items
        if not isinstance(value, nn.Module | Calibrator) and not _is_plain_object(value):
            raise InputError(f"{name} is a {type(value).__name__}")
        node: Node = {"class": self._class(type(value), name)}
        given = ((), value.settings()) if isinstance(value, Calibrator) else None
        if given := vars(value).get(ARGUMENTS, given):
            before = self._mark()
            try:
                return self._constructed(value, name, node, given)
            except Exception:  # a constructor may raise anything
                self.tensors, self._packed = before
        return node | {"members": self._members(value, None, name)}

    def _constructed(self, made: Any, name: str, node: Node, arguments: Any) -> Node:
        weights = self._weights(made, name) if isinstance(made, nn.Module) else {}
        node = node | weights | {"arguments": self.value(list(arguments), f"{name}.arguments")}
        return node | {"members": self._members(made, self._unpacker().new(node), name)}

    def _members(self, made: Any, new: Any, name: str) -> Node:
        """What ``made`` has that neither ``new``, from the constructor, nor the weights give."""
        if _hooks(made) > _hooks(new):
            raise InputError(f"{name} has gained a hook")
        members, others = {}, _members_of(new)
        for key, (place, value) in _members_of(made, whole=new is None).items():
            at, (other_place, other) = f"{name}.{key}", others.get(key, ("", value))
            alike = place == other_place and type(value).__name__ == type(other).__name__
            if alike and place == "module" and value is not None:
                if inner := self._members(value, other, at):
                    members[key] = ["changed", inner]
            elif alike and place in ("parameter", "buffer") and id(value) in self._packed:
                if (value.shape, value.dtype) != (other.shape, other.dtype):
                    members[key] = [place, self.value(value, at)]
            elif not alike or _content(value) != _content(other):
                members[key] = [place, self.value(value, at)]
        return members

    def _weights(self, module: nn.Module, name: str) -> Node:
        held = [*module.parameters(), *module.buffers()]
        return {
            "weights": self.value(module.state_dict(keep_vars=True), name),
            "double": {each.dtype for each in held if each.is_floating_point()} == {torch.float64},
        }

    def _tensor(self, tensor: Tensor, name: str) -> Node:
        if id(tensor) not in self._packed:
            if nn.parameter.is_lazy(tensor) or tensor.is_quantized or tensor.is_meta:
                raise InputError(f"{name} is a tensor that holds no plain numbers")
            dense = tensor.detach().cpu().to_dense().resolve_conj()
            real = torch.view_as_real(dense) if dense.is_complex() else dense
            node: Node = {"tensor": self._key(real, name)}
            flags = {
                "complex": dense.is_complex(),
                "sparse": tensor.layout != torch.strided,
                "parameter": isinstance(tensor, nn.Parameter),
            }
            self._packed[id(tensor)] = tensor, node | {key: True for key in flags if flags[key]}
        return self._packed[id(tensor)][1]

    def _array(self, value: Any, name: str) -> Node:
        array = np.array(value, order="C")
        if array.dtype.hasobject or array.dtype.names or np.ma.isMaskedArray(value):
            raise InputError(f"{name} is an array of objects, records or masks")
        node: Node = {"scalar": True} if isinstance(value, np.generic) else {}
        if array.dtype not in (np.float64, np.int64):  # safetensors lacks many others
            node |= {"dtype": array.dtype.str, "shape": array.shape}
            array = array.reshape(-1).view(np.uint8)
        return node | {"array": self._key(torch.from_numpy(array), name)}

    def _key(self, tensor: Tensor, name: str) -> str:
        while name in self.tensors:
            name += "_"
        self.tensors[name] = tensor.clone(memory_format=torch.contiguous_format)
        return name

    def _class(self, kind: type, name: str) -> str:
        text = registry.name_of(kind)
        ours = registry.is_within(kind.__module__, ["reserve_learning", "builtins"])
        named = issubclass(kind, _BASES) or registry.defined(*text.rpartition(":")[::2]) is kind
        if ":" in text and (ours or not named):
            raise InputError(f"{name} is a {kind.__qualname__}, which a file cannot name")
        self._classes[text] = kind
        return text

    def _mark(self) -> tuple[Any, Any]:
        return dict(self.tensors), dict(self._packed)

    def _unpacker(self) -> "Unpacker":
        return Unpacker(self.tensors, (), self._classes)


class Unpacker:
    """Undoes a ``Packer``.

    Args:
        plugins: The modules whose classes may be used, besides those that need no trust.
        classes: Those that need no looking up, by name.
    """

    def __init__(
        self,
        tensors: Mapping[str, Tensor],
        plugins: Iterable[str],
        classes: Mapping[str, type] | None = None,
    ) -> None:
        self._tensors, self._plugins, self._classes = tensors, [*plugins], classes or {}
        self._trusted = {"torch.nn.modules", *plugins}
        self._unpacked: dict[str, Tensor] = {}

    def part(self, node: Node, base: type, given: nn.Module | None = None) -> Any:
        """An instance of ``base``. A module that is given only takes the weights."""
        if given is not None:
            return self._weighted(given.double() if node["double"] else given, node)
        if "own" in node and not (self._plugins and "class" in node):
            module, _, name = node["own"].rpartition(":")
            plugin = "torch.nn" if not module or module.startswith("torch.") else module
            raise InputError(
                f"the encoder is a {name} of your own, and a model file holds no code. Pass a new "
                "instance of it as load_model(path, encoder=...)"
                + (f", or set plugins=[{plugin}]." if "class" in node else ".")
            )
        try:
            kind = self._class(node["class"])
        except InputError as error:
            other = " Or pass load_model(path, encoder=...)." if base is nn.Module else ""
            raise InputError(f"{error}{other}") from error
        if not issubclass(kind, base):
            raise InputError(f"{node['class']} is not a {base.__name__}, so it is not used.")
        with torch.random.fork_rng(devices=[]):
            return self.value(node)

    def value(self, saved: Any) -> Any:
        """What ``Packer.value`` was given."""
        if isinstance(saved, list):
            return [self.value(each) for each in saved]
        if not isinstance(saved, dict):
            return saved
        if "class" in saved:
            return self._object(saved)
        if "tensor" in saved:
            return self._tensor(saved)
        if "array" in saved:
            array = self._tensors[saved["array"]].numpy().copy()
            if "dtype" in saved:
                array = array.view(saved["dtype"]).reshape(saved["shape"])
            return array[()] if "scalar" in saved else array
        ((tag, content),) = saved.items()
        return (self._class if tag == "type" else _READERS[tag])(self.value(content))

    def new(self, node: Node) -> Any:
        """The object as its constructor makes it, or else with no member at all."""
        kind = self._class(node["class"])
        if "arguments" not in node or not issubclass(kind, nn.Module | Calibrator):
            made = object.__new__(kind)
            if isinstance(made, nn.Module):
                nn.Module.__init__(made)
            return made
        arguments, keywords = self.value(node["arguments"])
        kept = deepcopy((arguments, keywords))
        made = kind(*arguments, **keywords)
        if isinstance(made, nn.Module):
            vars(made)[ARGUMENTS] = kept
            return made.double() if node["double"] else made
        return made

    def _object(self, node: Node) -> Any:
        made = self.new(node)
        self._fill(made, node["members"])
        if not isinstance(made, nn.Module):
            return made
        if "arguments" not in node:
            made.__setstate__(dict(vars(made)))  # recurrent layers link their weights here
        return self._weighted(made, node) if "weights" in node else made.eval()

    def _fill(self, made: Any, members: Node) -> None:
        for key, (place, saved) in members.items():
            if isinstance(made, nn.Module) and (key in _NOT_MEMBERS or hasattr(nn.Module, key)):
                raise InputError(f"a model file may not replace a module's {key}")
            if place == "changed":
                self._fill(made.get_submodule(key), saved)
                continue
            value = self.value(saved)
            for name in ("_modules", "_parameters", "_buffers"):
                if name != f"_{place}s":  # a child that is replaced keeps its turn
                    vars(made).get(name, {}).pop(key, None)
            vars(made).pop(key, None)
            if place == "attribute":
                vars(made)[key] = value
            elif place in ("module", "parameter"):
                getattr(made, f"_{place}s")[key] = value
            else:
                made.register_buffer(key, value, persistent=place == "buffer")

    def _weighted(self, module: nn.Module, node: Node) -> nn.Module:
        try:
            module.load_state_dict(self.value(node["weights"]))
        except RuntimeError as error:
            name = type(module).__name__
            raise InputError(f"the saved weights do not fit this {name}: {error}") from error
        return module.eval()

    def _tensor(self, saved: Node) -> Tensor:
        if (key := saved["tensor"]) not in self._unpacked:
            tensor = self._tensors[key].clone()
            tensor = torch.view_as_complex(tensor) if "complex" in saved else tensor
            tensor = tensor.to_sparse() if "sparse" in saved else tensor
            self._unpacked[key] = nn.Parameter(tensor, False) if "parameter" in saved else tensor
        return self._unpacked[key]

    def _class(self, name: str) -> Any:
        kind = self._classes.get(name) or registry.find(name, _BASES, self._trusted)
        if ":" in name and issubclass(kind, _BASES):  # its helpers are likely to lie beside it
            self._trusted.add(kind.__module__)
        return kind


def _members_of(made: Any, whole: bool = False) -> dict[str, tuple[str, Any]]:
    """Each member's place and value. A module that is saved ``whole`` may leave some out."""
    if not isinstance(made, nn.Module):
        return {key: ("attribute", each) for key, each in getattr(made, "__dict__", {}).items()}
    state = made.__getstate__() if whole else vars(made)
    members = {key: ("attribute", state[key]) for key in state if key not in _NOT_MEMBERS}
    members |= {key: ("parameter", each) for key, each in made._parameters.items()}
    for key, each in made._buffers.items():
        members[key] = "scratch" if key in made._non_persistent_buffers_set else "buffer", each
    return members | {key: ("module", each) for key, each in made._modules.items()}


def _hooks(made: Any) -> int:
    return sum(len(getattr(made, name, ())) for name in ("_forward_hooks", "_forward_pre_hooks"))


def _is_plain_object(value: Any) -> bool:
    """Whether its class and its attributes are all there is to it."""
    try:
        recipe = value.__reduce_ex__(2)
    except Exception:
        return False
    return (
        recipe[:2] == (copyreg.__newobj__, (type(value),))  # type: ignore[attr-defined]
        and type(value).__new__ is object.__new__
        and not hasattr(value, "__setstate__")
        and not getattr(value, "__slots__", ())
        and hasattr(value, "__dict__")
    )


class _Content(pickle.Pickler):
    """Gives equal bytes for equal values. They are only compared, and never loaded."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return str(value.dtype), value.tolist()
        if isinstance(value, MethodType | FunctionType):
            return id(getattr(value, "__code__", None))
        if isinstance(value, type):
            return value.__qualname__
        return "weak" if isinstance(value, weakref.ref) else None


def _content(value: Any) -> object:
    pickler = _Content(buffer := io.BytesIO())
    pickler.fast = True  # else the bytes would depend on which parts are one object
    try:
        pickler.dump(value)
    except Exception:  # a lock or an open file: nothing that was learned
        return value if isinstance(value, Tensor) else type(value)
    return buffer.getvalue()
