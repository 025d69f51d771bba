"""The file format: NumPy's .npz with a JSON header, and no pickle. See docs/file-format.md."""

import collections
import contextlib
import dataclasses
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfr._src.problem.layout import is_coordinate
from jaxfr._src.results.result import History, Minima, Profile, Result
from jaxfr._src.results.static_leaves import map_points
from jaxfr._src.results.upgrade import GENERATORS
from jaxfr._src.trees import PyTree, combine, is_key, partition

FORMAT_VERSION = 2
_STATIC = ("names", "order")  # the fields of a result that hold no arrays
FilePath = str | os.PathLike[str]


def save(path: FilePath, result: Result) -> None:
    """Write a result, batched or not. The file is replaced whole or not at all."""
    if not isinstance(result, Result):
        raise TypeError(f"Call save(path, result) with a Result; got {type(result).__name__}.")
    write(path, result)


def load(path: FilePath, *, like: PyTree = None) -> Result:
    """Read a saved result or a checkpoint. Its leaves are NumPy arrays.

    Dicts, lists, tuples and named tuples come back as such. Other pytree classes come back as
    dicts, unless `like`, a pytree with the structure of x, supplies them. Leaves of x that are
    not numbers are not stored: they come back as None, or from `like`.
    """
    result = read(path)[0]
    if like is None:
        return result

    stored = len(jax.tree.leaves(result.x))
    all_stored = len(jax.tree.leaves(like)) == stored  # then any placeholder can stand for an array
    places, held = partition(like, lambda leaf: all_stored or is_coordinate(leaf))
    if len(places) != stored:
        raise ValueError(f"like has {len(places)} leaves of numbers, but the x in {path} has {stored}.")
    return map_points(lambda tree: combine(jax.tree.leaves(tree), held), result)


def write(path: FilePath, result: Result, notes: Any = None, private: PyTree = None) -> None:
    """Write a result with, for a checkpoint, JSON `notes` and a pytree of `private` arrays."""
    arrays: dict[str, Any] = {}
    result = map_points(lambda tree: jax.tree.map(lambda a: a if is_coordinate(a) else None, tree), result)
    fields = {
        name: _encode(value, name, arrays) for name, value in vars(result).items() if name not in _STATIC
    }
    header = {"format": "jaxfr", "version": FORMAT_VERSION, "result": fields, "notes": notes}
    header |= {name: getattr(result, name) for name in _STATIC}
    header["private"] = _encode(private, "private", arrays)
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read(path: FilePath) -> tuple[Result, Any, PyTree]:
    """What `write` was given."""
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("no complete zip archive")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays["header"].tobytes())
            if header["version"] <= FORMAT_VERSION:
                # A field that the file lacks keeps its default, and one that Result lacks is passed over.
                names = {field.name for field in dataclasses.fields(Result)} & set(header["result"])
                fields = {name: _decode(header["result"][name], arrays) for name in names}
                fields["history"] = History(*fields["history"])
                fields["minima"] = fields["minima"] and Minima(*fields["minima"])
                fields["profile"] = fields.get("profile") and Profile(*fields["profile"])
                fields |= {name: header.get(name) and tuple(header[name]) for name in _STATIC}
                return Result(**fields), header["notes"], _decode(header["private"], arrays)
        except Exception as error:  # damage can surface as almost any error of zipfile, NumPy or json
            raise ValueError(f"{path} is cut short, damaged or not a jaxfr file ({error}).") from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the {FORMAT_VERSION} that this "
        "jaxfr reads. Upgrade jaxfr."
    )


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is wholly on disk."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(path: FilePath) -> None:
    """Fail now, and not after the work is done, if `path` cannot be replaced."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    probe = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise type(error)(error.errno, f"Cannot write {path}: {error.strerror}") from error


def _encode(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    """A JSON description of a pytree. Its leaves go into `arrays`."""
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        if is_key(node):
            arrays[name] = np.asarray(jax.random.key_data(node))
            return {"type": "key", "name": name, "impl": str(jax.random.key_impl(node))}
        arrays[name] = np.asarray(node)
        if arrays[name].dtype.hasobject:
            raise TypeError(f"{name} is not an array of numbers, so it cannot be saved.")
        return {"type": "array", "name": name, "dtype": arrays[name].dtype.name}
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    children = [_encode(child, f"{name}/{i}", arrays) for i, (_, child) in enumerate(pairs)]
    if type(node) in (list, tuple):
        return {"type": type(node).__name__, "children": children}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return {"type": "namedtuple", "name": type(node).__name__, "keys": node._fields, "children": children}
    if isinstance(node, dict) and all(isinstance(key, str | int | float) for key in node):
        keys = [path[0].key for path, _ in pairs]
    else:
        keys = [jax.tree_util.keystr(path, simple=True) for path, _ in pairs]
    return {"type": "dict" if type(node) is dict else "ordered", "keys": keys, "children": children}


def _named_tuple(name: str, keys: tuple[str, ...], children: Any) -> Any:
    """No module holds its class, so it pickles as a call of this function."""
    methods = {"__slots__": (), "__reduce__": lambda self: (_named_tuple, (name, keys, tuple(self)))}
    return type(name, (collections.namedtuple(name, keys, rename=True),), methods)(*children)


def _decode(node: Any, arrays: dict[str, Any]) -> PyTree:
    if node is None:
        return None
    if node["type"] == "array":
        return arrays[node["name"]].view(jnp.dtype(node["dtype"]))
    if node["type"] == "key":
        return jax.random.wrap_key_data(arrays[node["name"]], impl=GENERATORS.get(node["impl"], node["impl"]))
    children = [_decode(child, arrays) for child in node["children"]]
    if node["type"] == "namedtuple":
        return _named_tuple(node["name"], tuple(node["keys"]), children)
    kind = {"list": list, "tuple": tuple, "dict": dict, "ordered": collections.OrderedDict}[node["type"]]
    return kind(zip(node["keys"], children, strict=True) if "keys" in node else children)
