"""`vmap` for large batches: one compiled chunk, sharded over devices and driven from the host."""

import functools
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base.progress import progress_bar

_BATCH = PartitionSpec("batch")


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
        function: Maps one member of the batch to any pytree. It is compiled as by `jax.jit`.
        params: Any pytree of arrays with the same length along their first axis. A list of numbers
            is an array, and a DataFrame a dict of its columns. All members share any other leaf.
        chunk_size: How many members a device works on at once, which bounds its memory.
        devices: By default `jax.devices()`.
        progress: Whether to show a progress bar. By default it appears after two seconds.

    Returns:
        The results, stacked along a new first axis as NumPy arrays in the host's memory.
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of one member, not {function!r}.")
    if not isinstance(function, Hashable):
        function = functools.partial(function)
    if not isinstance(chunk_size, int | np.integer) or chunk_size < 1:
        raise ValueError(f"`chunk_size` must be a positive integer, not {chunk_size!r}.")
    devices = jax.devices() if devices is None else devices
    if np.ndim(devices) != 1 or len(devices) == 0:
        raise ValueError("`devices` must be a list of one or more of `jax.devices()`.")
    mesh = Mesh(np.array(devices), ("batch",))
    params = jax.tree.map(_to_host, params, is_leaf=_is_list_of_numbers)
    batch, shared = eqx.partition(params, lambda leaf: eqx.is_array(leaf) and leaf.ndim > 0)
    length = _common_length(batch)
    if length == 0:
        shapes = eqx.filter_eval_shape(_map_members, function, batch, shared)
        empty = lambda a: np.empty(a.shape, a.dtype) if isinstance(a, jax.ShapeDtypeStruct) else a
        return jax.tree.map(empty, shapes)
    if len({device.process_index for device in devices}) == jax.process_count() > 1:
        _check_processes_agree(params, chunk_size)

    size = mesh.size * min(int(chunk_size), -(-length // mesh.size))
    reports = jax.process_index() == devices[0].process_index
    with progress_bar("sweep", reports and progress, total=length) as bar:
        for start in range(0, length, size):
            # The last member pads the last chunk: one shape to compile, and only valid inputs.
            rows = np.minimum(np.arange(start, start + size), length - 1)
            chunk = jax.tree.map(functools.partial(_distribute, rows, mesh), batch)
            arrays, rest = eqx.partition(_map_chunk(function, chunk, shared, mesh), eqx.is_array)
            if start == 0:
                results = jax.tree.map(lambda a: np.empty((length, *a.shape[1:]), a.dtype), arrays)
            count = min(size, length - start)
            for result, array in zip(*map(jax.tree.leaves, (results, arrays)), strict=True):
                result[start : start + count] = np.asarray(array)[:count]
            bar.update(count)
    return eqx.combine(results, rest)


def _map_members(function: Callable[[Any], Any], batch: Any, shared: Any) -> Any:
    def member(own: Any) -> Any:
        # As under `jax.vmap`, a bare constant in the result is repeated for every member.
        result = function(eqx.combine(own, shared))
        return jax.tree.map(lambda a: jax.numpy.asarray(a) if eqx.is_array_like(a) else a, result)

    return eqx.filter_vmap(member)(batch)


@eqx.filter_jit
def _map_chunk(function: Callable[[Any], Any], chunk: Any, shared: Any, mesh: Mesh) -> Any:
    rest = None

    def on_device(part: Any) -> Any:
        nonlocal rest
        arrays, rest = eqx.partition(_map_members(function, part, shared), eqx.is_array)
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


def _is_list_of_numbers(node: Any) -> bool:
    is_number = lambda item: eqx.is_array_like(item) and np.ndim(item) == 0
    return isinstance(node, list) and all(is_number(a) or _is_list_of_numbers(a) for a in node)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_host(leaf: Any) -> Any:
    if any(isinstance(item, jax.core.Tracer) for item in jax.tree.leaves(leaf)):
        raise TypeError(
            "`params` is traced, but `sweep` runs on the host. Move `jit` or `grad` inside "
            "`function`, or use `jax.vmap`."
        )
    if hasattr(leaf, "columns"):
        return {name: _to_host(leaf[name]) for name in leaf.columns}
    if _is_key(leaf) or not (isinstance(leaf, float | list | range) or hasattr(leaf, "__array__")):
        return leaf
    try:
        array = np.asarray(leaf)
    except ValueError as error:
        raise ValueError("`params` holds a ragged list. Pad its members to one shape.") from error
    if array.dtype.kind in "OSUMm":
        raise TypeError(f"`params` holds an array of {array.dtype}. Drop it or make it numeric.")
    return array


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
        data = jax.random.key_data(leaf) if _is_key(leaf) else leaf
        checksum = zlib.crc32(np.ascontiguousarray(data).view(np.uint8).data, checksum)
    if np.any(multihost_utils.process_allgather(np.uint32(checksum)) != checksum):
        raise ValueError(
            "`params` or `chunk_size` differs between processes. Pass the whole batch on each, "
            "or give each `devices=jax.local_devices()` to let it sweep a batch of its own."
        )
