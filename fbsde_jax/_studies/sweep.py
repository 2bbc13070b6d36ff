"""`vmap` for large batches: one compiled chunk, sharded over devices and driven from the host."""

import contextlib
import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from tqdm import tqdm

from .._base.boundary import warn
from .._base.checks import require_concrete
from .._base.columns import (
    as_numbers,
    axes_of,
    check_labels,
    check_size,
    is_missing,
    is_number,
    name_missing,
    shape_of,
)
from .._base.progress import progress_bar
from .._tracing.staging import staged

_BATCH = PartitionSpec("batch")
_MOST_MEMBERS = 10**8  # Each number that goes in or comes out then takes 0.8 GB.


def sweep(
    function: Callable[[Any], Any],
    params: Any,
    *,
    chunk_size: int = 128,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Compute `jax.vmap(function)(params)` in chunks, over all devices.

    After `jax.distributed.initialize`, every process makes the same call and gets the whole result.

    Args:
        function: Maps one member of the batch to any pytree. It is traced and compiled.
        params: Any pytree of arrays with the same length along their first axis. A list of numbers
            is an array, and a DataFrame a dict of its columns. All members share any other leaf.
            Columns that have labels must have the same ones. Missing entries become NaN.
        chunk_size: How many members a device works on at once, which bounds its memory.
        devices: By default `jax.devices()`.
        progress: Whether to show a progress bar. By default it appears after two seconds, in a
            terminal or a notebook, unless `TQDM_DISABLE` is set.

    Returns:
        The results, stacked along a new first axis as NumPy arrays in the host's memory.
        Random keys stay keys.
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of one member, not {function!r}.")
    if not isinstance(chunk_size, int | np.integer) or chunk_size < 1:
        raise ValueError(f"`chunk_size` must be a positive integer, not {chunk_size!r}.")
    devices = jax.devices() if devices is None else devices
    if not np.iterable(devices) or {isinstance(each, jax.Device) for each in devices} != {True}:
        raise ValueError("`devices` must be a list of one or more of `jax.devices()`.")
    mesh = Mesh(np.array(devices), ("batch",))
    function = jax.tree.map(lambda a: _to_host(a) if isinstance(a, jax.Array) else a, function)
    params = _read_params(params)
    batch, shared = eqx.partition(params, lambda leaf: eqx.is_array(leaf) and leaf.ndim > 0)
    length = _common_length(batch)
    if len({device.process_index for device in devices}) == jax.process_count() > 1:
        _check_processes_agree(params, chunk_size)

    on_devices = _traced_once(Partial(_map_chunk, function, shared, mesh))
    on_one = _traced_once(Partial(_map_members, function, shared))

    def spread(rows: np.ndarray) -> Any:
        with jax.set_mesh(None):  # The caller's mesh would clash with this one.
            chunk = jax.tree.map(functools.partial(_distribute, rows, mesh), batch)
            return on_devices(chunk)

    def together(rows: np.ndarray) -> Any:
        return on_one(jax.tree.map(lambda a: a[rows], batch))

    reports = jax.process_index() == devices[0].process_index
    with progress_bar("sweep", reports and progress, total=length) as bar:
        if length:
            # shard_map refuses a function that closes over arrays made under an explicit mesh.
            with contextlib.suppress(NotImplementedError):
                size = mesh.size * min(int(chunk_size), -(-length // mesh.size))
                return _in_chunks(spread, length, size, bar)
        return _in_chunks(together, length, min(int(chunk_size), length), bar)


def _in_chunks(run: Callable[[np.ndarray], Any], length: int, size: int, bar: tqdm) -> Any:
    for start in range(0, length, size) if length else [0]:
        # The last member pads the last chunk: one shape to compile, and only valid inputs.
        rows = np.minimum(np.arange(start, start + size), length - 1)
        arrays, rest = eqx.partition(run(rows), eqx.is_array)
        bits, count = jax.tree.map(_bits, arrays), min(size, length - start)
        if start == 0:
            results = jax.tree.map(lambda a: np.empty((length, *a.shape[1:]), a.dtype), bits)
        for result, array in zip(*map(jax.tree.leaves, (results, bits)), strict=True):
            result[start : start + count] = array[:count]
        bar.update(count)
    return eqx.combine(jax.tree.map(_wrap, results, arrays), rest)


def _traced_once(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Each sweep traces its function anew, on its first chunk, to see any change in a global."""
    program = None

    def run(chunk: Any) -> Any:
        nonlocal program
        program = program or staged(function, chunk)
        return program(chunk)

    return run


def _map_members(function: Callable[[Any], Any], shared: Any, batch: Any) -> Any:
    def member(own: Any) -> Any:
        # As under `jax.vmap`, a bare constant in the result is repeated for every member.
        result = function(eqx.combine(own, shared))
        return jax.tree.map(lambda a: jax.numpy.asarray(a) if eqx.is_array_like(a) else a, result)

    return eqx.filter_vmap(member)(batch)


def _map_chunk(function: Callable[[Any], Any], shared: Any, mesh: Mesh, chunk: Any) -> Any:
    rest = None

    def on_device(part: Any) -> Any:
        nonlocal rest
        arrays, rest = eqx.partition(_map_members(function, shared, part), eqx.is_array)
        return arrays

    # shard_map keeps the devices independent, where automatic partitioning may gather the batch
    # for an FFT. Its check of varying axes would reject any scan that starts from a constant.
    arrays = jax.shard_map(
        on_device, mesh=mesh, in_specs=_BATCH, out_specs=_BATCH, check_vma=False
    )(chunk)
    if mesh.is_multi_process:
        arrays = jax.lax.with_sharding_constraint(arrays, NamedSharding(mesh, PartitionSpec()))
    return eqx.combine(arrays, rest)


def _distribute(rows: np.ndarray, mesh: Mesh, array: Any) -> jax.Array:
    """`array[rows]`, of which each process reads only what its own devices need."""
    shape, sharding = (len(rows), *array.shape[1:]), NamedSharding(mesh, _BATCH)
    read: Callable[[Any], Any] = lambda index: array[rows[index[0]]]
    return jax.make_array_from_callback(shape, sharding, read)


def _read_params(params: Any) -> Any:
    """`params` with its columns as arrays on the host."""
    as_dict = lambda a: {name: a[name] for name in a.columns} if hasattr(a, "columns") else a
    params = jax.tree.map(as_dict, params, is_leaf=_is_list_of_numbers)
    leaves, structure = jax.tree.flatten_with_path(params, is_leaf=_is_list_of_numbers)
    names = ["params" + jax.tree_util.keystr(path) for path, _ in leaves]
    read, labels, missing = [], {}, {}
    for name, (_, leaf) in zip(names, leaves, strict=True):
        check_size(f"`{name}`", math.prod(shape_of(leaf)[:1]), _MOST_MEMBERS, "Sweep it in parts.")
        read.append(array := _read_leaf(name, leaf))
        # Members lie along the first axis, and only they are paired.
        first = (axis for axis in axes_of(leaf) if axis.position == -array.ndim)
        labels[name] = [axis._replace(position=0) for axis in first]
        if isinstance(array, np.ndarray) and array.ndim and array.dtype.kind == "f":
            missing[name] = np.isnan(array.min(axis=tuple(range(1, array.ndim)), initial=0))
    check_labels(labels)
    if found := name_missing(missing):
        warn(f"{found}. `function` gets NaN there.")
    return jax.tree.unflatten(structure, read)


def _read_leaf(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return _to_host(leaf)
    is_column = isinstance(leaf, list | range) or hasattr(leaf, "__array__")
    is_fraction = is_number(leaf) and not isinstance(leaf, int | complex)
    if is_column or is_fraction:
        return as_numbers(name, leaf, remedy="Drop it or make it numeric.")
    return leaf


def _is_list_of_numbers(node: Any) -> bool:
    """Some of them may be missing, or be text by mistake."""
    if not isinstance(node, list):
        return False
    is_scalar = lambda item: is_number(item) or isinstance(item, complex)
    others = [item for item in node if not (is_scalar(item) or _is_list_of_numbers(item))]
    among_numbers = len(others) < len(node)
    return all(among_numbers and (is_missing(item) or isinstance(item, str)) for item in others)


def _is_key(array: Any) -> bool:
    return eqx.is_array(array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _bits(array: Any) -> np.ndarray:
    """An array in the host's memory, which holds random keys only as their data."""
    with jax.set_mesh(None):
        return np.asarray(jax.random.key_data(array) if _is_key(array) else array)


def _wrap(bits: Any, like: Any) -> Any:
    """The inverse of `_bits`."""
    if not _is_key(like):
        return bits
    with jax.set_mesh(None):
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(like))


def _to_host(leaf: Any) -> Any:
    require_concrete(
        leaf,
        "`params` is traced, but `sweep` runs on the host. Move `jit` or `grad` inside "
        "`function`, or use `jax.vmap`.",
    )
    return _wrap(_bits(leaf), leaf)


def _common_length(batch: Any) -> int:
    leaves = jax.tree.leaves_with_path(batch)
    lengths = {"params" + jax.tree_util.keystr(path): len(leaf) for path, leaf in leaves}
    if not lengths:
        raise ValueError(
            "`params` holds no array to map over. Stack the members along the first axis of each "
            'leaf, as in `{"sigma": [0.1, 0.2]}`.'
        )
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"The arrays in `params` must have the same length, but {found}. Let `function` close "
            "over an array that all members share."
        )
    return len(leaves[0][1])


def _check_processes_agree(params: Any, chunk_size: int) -> None:
    """Otherwise the processes would mix their batches, or wait for one another for ever."""
    checksum = zlib.crc32(str(chunk_size).encode())
    for leaf in filter(eqx.is_array_like, jax.tree.leaves(params)):
        checksum = zlib.crc32(np.ascontiguousarray(_bits(leaf)).view(np.uint8).data, checksum)
    if np.any(multihost_utils.process_allgather(np.uint32(checksum)) != checksum):
        raise ValueError(
            "`params` or `chunk_size` differs between processes. Pass the whole batch on each, "
            "or give each `devices=jax.local_devices()` to let it sweep a batch of its own."
        )
