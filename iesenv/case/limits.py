"""Limits on the size of input: far above real use, they stop a wrong file before it fills the memory."""

from pathlib import Path

from iesenv.case.errors import refusal

MB = 2**20
FILE_BYTES = 256 * MB
SETTINGS_BYTES = 1 * MB
UNPACKED_BYTES = 512 * MB
ROWS = 2_000_000
COLUMNS = 16_384
CELLS = 50_000_000


def read_bytes(path: Path, file: str, most: int | None = None) -> bytes:
    """The content of a file that is within the limit. `file` is its name in messages."""
    most = most or FILE_BYTES
    try:
        size = path.stat().st_size
        if size <= most:
            with open(path, "rb") as stream:
                data = stream.read(size + 1 if size else most + 1)  # A pipe does not know its size.
            size = len(data)
    except OSError as error:
        raise refusal(file, f"cannot be read: {error.strerror or error}.") from error
    if size > most:
        raise refusal(file, f"has {size / MB:,.1f} MB, and the limit is {most / MB:,g} MB.")
    return data


def check_shape(file: str, rows: int, columns: int) -> None:
    for count, most, what in ((rows, ROWS, "rows"), (columns, COLUMNS, "columns"), (rows * columns, CELLS, "cells")):
        if count > most:
            raise refusal(file, f"has more than {most:,} {what}, which is the limit for a table.")
