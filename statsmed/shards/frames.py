"""All that is asked of Dask: marking rows, running work on partitions, and shuffling."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from pandas.util import hash_array, hash_pandas_object
from tqdm.dask import TqdmCallback

from statsmed.data import dtypes
from statsmed.errors import concerning
from statsmed.numerics.linalg import Array
from statsmed.parallel import bar_options

#: A row's partition, its place there, a random number of its own, and that which picks its shard
PARTITION, ROW, KEY, LOT = (f"_statsmed_{name}" for name in ("partition", "row", "key", "lot"))
_INDEX = "_statsmed_index"
_ODD = np.uint64(0x9E3779B97F4A7C15)


def blank(data: Any) -> pd.DataFrame:
    return pd.DataFrame(columns=data.columns).astype(data.dtypes)


def mixed(*parts: Array | int) -> Array:
    """One random-looking number for each row from several."""
    total = np.zeros(1, dtype=np.uint64)
    for part in parts:
        total = hash_array(total + np.asarray(part).astype(np.uint64))
    return total


def hashed(frame: pd.DataFrame, columns: Sequence[Hashable]) -> Array:
    """A number for each row's values."""
    return hash_pandas_object(frame[list(columns)], index=False).to_numpy()


def marked(data: Any, used: list[Hashable], further: Sequence[Hashable], tied: bool) -> Any:
    """These columns, and the marks. A key comes from the `used` values, so no order matters.

    Only if rows are `tied` across partitions does it also come from the partition.
    """
    data = data[list(dict.fromkeys([*used, *further]))]
    empty = blank(data)
    meta = _mark(empty, empty, used, tied, {"number": 0})
    data = data.map_partitions(
        _mark, _whole(empty), _whole(used), tied, meta=_like(data, meta), enforce_metadata=False
    )
    # Dask would merge Parquet files of which few columns are read, and so renumber the partitions.
    with dask.config.set({"optimization.tune.active": False}):
        return data.optimize()


def length(data: Any, column: Hashable) -> int:
    """``len`` would read every column of some sources."""
    return int(data[[column]].map_partitions(len).sum().compute())


def _mark(
    part: pd.DataFrame, empty: pd.DataFrame, used: list[Hashable], tied: bool, partition_info: Any
) -> pd.DataFrame:
    number = partition_info["number"]
    for name in part.columns[part.dtypes != empty.dtypes]:
        if dtypes.is_number_dtype(empty[name]):
            # One label must have one hash, and Dask's shuffle needs one type.
            with concerning(f"partition {number}"):
                values = pd.Series(dtypes.as_numbers(part[name], str(name)), part.index)
            whole = empty[name].dtype.kind in "iu" and (values.dropna() % 1 == 0).all()
            part = part.copy(deep=False)
            part[name] = part[name].astype("Int64") if whole else values
    content = pd.Series(_fingerprints(part, used))
    copies = 0 if content.is_unique else content.groupby(content).cumcount().to_numpy()
    keys = mixed(content.to_numpy(), copies, number * tied)
    return part.assign(**{PARTITION: np.int32(number), ROW: np.arange(len(part)), KEY: keys})


def _fingerprints(part: pd.DataFrame, columns: Sequence[Hashable]) -> Array:
    """Like `hashed`, but in place: on many columns, pandas' temporaries cost more than reading."""
    total, shifted = np.zeros((2, len(part)), dtype=np.uint64)
    for name in columns:
        own = part[name]
        total += (
            dtypes.floats(own).view(np.uint64)
            if dtypes.is_number_dtype(own)
            else hashed(part, [name])
        )
        for _ in range(2):
            total ^= np.right_shift(total, np.uint64(32), out=shifted)
            total *= _ODD
    return total


def dealt(data: Any, lots: Callable[[pd.DataFrame], Array], count: int) -> Any:
    """Rows with one lot share a shard."""
    meta = _like(data, blank(data).assign(**{LOT: np.uint64(0)}))
    data = data.map_partitions(_draw, _whole(lots), meta=meta, enforce_metadata=False)
    return data.shuffle(LOT, npartitions=count)


def _draw(part: pd.DataFrame, lots: Callable[[pd.DataFrame], Array]) -> pd.DataFrame:
    return part.assign(**{LOT: lots(part)})


def each(data: Any, work: Callable[[pd.DataFrame, int], Any], progress: Any, label: str) -> list:
    """What `work` makes of each partition and its number."""
    boxes = data.map_partitions(_boxed, _whole(work), meta=(None, object), enforce_metadata=False)
    return [box[0] for box in computed(boxes, progress, label)]


def _boxed(part: pd.DataFrame, work: Callable[..., Any], partition_info: Any) -> pd.Series:
    return pd.Series([[work(part, partition_info["number"])]], dtype=object)


def computed(data: Any, progress: bool | None, label: str) -> Any:
    shown, delay = bar_options(progress)
    if not shown:
        return data.compute()
    client = getattr(dask.base.get_scheduler(collections=[data]), "__self__", None)
    if client is None:
        with TqdmCallback(desc=label, delay=delay):
            return data.compute()
    import distributed

    running = client.persist(data)
    distributed.progress(running, notebook=False)
    return running.compute()


def large_labels(data: Any, columns: list[Hashable], least: float) -> tuple[int, pd.Series]:
    """How many labels there are; and by hash, the rows of those that have so many or more."""
    labels = data.map_partitions(_labels, _whole(columns), meta=("label", "uint64"))
    sizes = labels.value_counts(sort=False, split_out=1 + data.npartitions // 16)
    return dask.compute(sizes.size, sizes[sizes >= least])


def _labels(part: pd.DataFrame, columns: list[Hashable]) -> pd.Series:
    return pd.Series(hashed(part.dropna(subset=columns), columns), name="label")


def returned(
    shards: Any, work: Callable[[pd.DataFrame, int], pd.DataFrame], names: list[str], data: Any
) -> Any:
    """The columns `names` that `work` makes of a shard, by position, back in `data`'s order."""
    index = data.index.dtype
    meta = pd.DataFrame(columns=[*names, PARTITION, ROW, _INDEX], dtype=float)
    meta = meta.astype({PARTITION: np.int32, ROW: int, _INDEX: index})
    found = shards.map_partitions(_with_marks, _whole(work), meta=meta, enforce_metadata=False)
    homes = found.set_index(PARTITION, divisions=list(range(data.npartitions + 1)))
    meta = meta[names].set_axis(pd.Index([], index, name=data.index.name))
    return homes.clear_divisions().map_partitions(_in_order, data.index.name, meta=meta)


def _with_marks(part: pd.DataFrame, work: Callable[..., Any], partition_info: Any) -> pd.DataFrame:
    values = work(part, partition_info["number"])
    marks = part[[PARTITION, ROW]].take(values.index)
    return values.assign(**{n: marks[n].array for n in marks}, **{_INDEX: marks.index.array})


def _in_order(part: pd.DataFrame, name: Hashable) -> pd.DataFrame:
    return part.sort_values(ROW).drop(columns=ROW).set_index(_INDEX).rename_axis(name)


def from_memory(frame: pd.DataFrame) -> Any:
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([_whole(frame)], meta=frame.iloc[:0], verify_meta=False)


def _whole(value: Any) -> Any:
    """As one task, which Dask neither looks into nor sends with every partition."""
    return dask.delayed(value, traverse=False)


def _like(data: Any, meta: pd.DataFrame) -> pd.DataFrame:
    return meta.set_axis(pd.Index([], data.index.dtype, name=data.index.name))
