"""Parquet and Stata files, whose columns come with types."""

import ast
import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from jaxvol.data.cells import CellTable, ReadOptions, cells_of_frame, require_shape
from jaxvol.data.number_text import Cells
from jaxvol.io.content import decoding
from jaxvol.io.sections import merged_headings

# Arrow's defaults refuse the footer of a file with some hundred thousand columns.
FOOTER_LIMITS = {"thrift_string_size_limit": 2**31 - 1, "thrift_container_size_limit": 2**31 - 1}
_MAX_LONG_COLUMNS = 200


def read_parquet(path: Path, source: Path | bytes, options: ReadOptions) -> CellTable:
    import pyarrow.parquet

    with decoding(path, "Parquet file"):
        stream = pa.BufferReader(source) if isinstance(source, bytes) else pa.OSFile(str(source))
        with stream:
            file = pyarrow.parquet.ParquetFile(stream, **FOOTER_LIMITS)
            require_shape(path, file.metadata.num_rows, file.metadata.num_columns)
            schema = file.schema_arrow
            if len(schema) <= _MAX_LONG_COLUMNS:
                # Tickers and dates repeat, and are quickest to read as they are stored: as codes.
                text = [
                    each.name for each in schema if each.type in (pa.string(), pa.large_string())
                ]
                file = pyarrow.parquet.ParquetFile(
                    stream, metadata=file.metadata, read_dictionary=text
                )
            columns = file.read().columns
        return arrow_table(path, schema, columns.__getitem__, len(columns[0]), options)[0]


def read_stata(path: Path, content: bytes, options: ReadOptions) -> CellTable:
    with decoding(path, "Stata file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern the labels of values, and old encodings.
        frame = pd.read_stata(BytesIO(content), convert_categoricals=False)
        require_shape(path, *frame.shape)
        for name in frame.select_dtypes("integer").columns[:_MAX_LONG_COLUMNS]:
            # Tickers are stored as labelled numbers. pandas refuses one label for two numbers.
            with suppress(ValueError):
                frame[name] = pd.read_stata(BytesIO(content), columns=[name])[name]
    return cells_of_frame(path, frame, options)


def arrow_table(
    path: Path, schema: Any, fetch: Callable[[int], Cells], length: int, options: ReadOptions
) -> tuple[CellTable, list[int]]:
    """Return a table with any pandas index first, and each column's position in the schema."""
    pandas = _pandas_metadata(schema)
    names, kinds = schema.names, schema.types
    index = [names.index(name) for name in pandas.get("index_columns", ()) if name in names]
    order = index + [column for column in range(len(names)) if column not in index]
    headings = [names[column].strip() for column in order]
    headings = ["" if name.startswith("__index_level_") else name for name in headings]
    if len(levels := pandas.get("column_indexes", ())) > 1:
        headings[len(index) :] = _from_tuples(headings[len(index) :], levels)
    # Numbers stay on disk until they are asked for.
    others = {i: _plain(fetch(i), x) for i, x in enumerate(schema) if not is_number(x)}
    kinds = [others[i].type if i in others else kinds[i] for i in order]

    def column(position: int) -> Cells:
        return others[i] if (i := order[position]) in others else fetch(i)

    table = CellTable(path, headings, column, kinds, length, options)
    if not length:
        raise table.error("there are no rows. Add prices or returns.")
    return table, order


def _pandas_metadata(schema: Any) -> dict[str, Any]:
    try:
        return dict(schema.pandas_metadata or {})
    except (ValueError, TypeError):
        return {}


def _from_tuples(names: list[str], levels: list[dict[str, Any]]) -> list[str]:
    """Merge headings of several levels, which pandas stores as the text of tuples."""
    try:
        lines = zip(*map(ast.literal_eval, names), strict=True)
        labelled = zip(levels, lines, strict=True)
        return merged_headings([[str(a.get("name") or ""), *map(str, b)] for a, b in labelled])
    except (ValueError, SyntaxError, TypeError):
        return names


def is_number(field: Any) -> bool:
    is_whole = types.is_integer(field.type) and _period_frequency(field) is None
    return bool(is_whole or types.is_floating(field.type))


def _plain(cells: Cells, field: Any) -> Cells:
    """Return a column as numbers, dates or text."""
    if (frequency := _period_frequency(field)) is not None:
        ordinals = cells.combine_chunks()
        ordinals = getattr(ordinals, "storage", ordinals).fill_null(pd.NaT.value).to_numpy()
        starts = pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_timestamp()
        return pa.chunked_array([pa.array(starts)])
    if types.is_string_view(field.type):
        return cells.cast(pa.string())
    if types.is_decimal(field.type):  # Arrow's direct cast is not correctly rounded.
        return cells.cast(pa.string()).cast(pa.float64())
    if types.is_dictionary(field.type):
        if field.type.value_type not in (pa.string(), pa.large_string()):
            return cells.cast(field.type.value_type)
        # Categories have an order of their own, and some may be unused.
        whole = cells.combine_chunks()
        used = pc.dictionary_encode(whole.indices)
        labels = whole.dictionary.take(used.dictionary)
        return pa.chunked_array([pa.DictionaryArray.from_arrays(used.indices, labels)])
    return cells


def _period_frequency(field: Any) -> str | None:
    # Arrow knows pandas' type for periods only once pandas has registered it.
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None
