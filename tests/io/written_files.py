"""Reading a written table strictly, without pandas or jaxvol."""

import csv
import io
import json
import zipfile
from xml.etree import ElementTree

import openpyxl
import pyarrow.parquet as pq
import pytest

FORMATS = ["csv", "json", "parquet", "xlsx"]


def csv_rows(text, **dialect):
    return list(csv.reader(io.StringIO(text, newline=""), **dialect))


def json_rows(path):
    records = json.loads(path.read_bytes(), parse_constant=pytest.fail)
    json.dumps(records, ensure_ascii=False).encode()  # Fails on a lone surrogate.
    return [list(records[0]), *(list(record.values()) for record in records)]


def excel_rows(path):
    with zipfile.ZipFile(path) as archive:
        parts = [ElementTree.fromstring(archive.read(name)) for name in archive.namelist()]
    assert not [formula for part in parts for formula in part.findall(".//{*}f")]
    rows = [list(row) for row in openpyxl.load_workbook(path).active.values]
    book = pytest.importorskip("python_calamine").CalamineWorkbook.from_path(str(path))
    assert len(book.get_sheet_by_index(0).to_python()) == len(rows)
    return rows


def rows_in(path):
    """The headings, and then each row."""
    if path.suffix == ".csv":
        return csv_rows(path.read_bytes().decode(), strict=True)
    if path.suffix == ".parquet":
        table = pq.read_table(io.BytesIO(path.read_bytes()))
        return [table.column_names, *(list(record.values()) for record in table.to_pylist())]
    return json_rows(path) if path.suffix == ".json" else excel_rows(path)
