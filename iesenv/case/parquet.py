"""A Parquet file as a sheet."""

from pathlib import Path

from iesenv._extras import require
from iesenv.case import limits
from iesenv.case.errors import refusal
from iesenv.case.sheet import Sheet, from_python


def read_sheet(path: Path, file: str) -> Sheet:
    """`file` is its name in messages, in which rows count from 1."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    data = limits.read_bytes(path, file)
    try:
        table = parquet.ParquetFile(arrow.BufferReader(data))
        limits.check_shape(file, table.metadata.num_rows, table.metadata.num_columns)
        frame = table.read().to_pandas()
    except (OSError, arrow.ArrowException) as error:
        raise refusal(file, "is not a Parquet file, or is damaged.") from error
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return from_python(file, frame.reset_index(named) if named else frame)
