"""The smallest valid workbooks in formats that pandas cannot write without further packages."""

import io
import struct
import zipfile
from datetime import datetime

_STRICT = {
    b"schemas.openxmlformats.org/spreadsheetml/2006/main": (
        b"purl.oclc.org/ooxml/spreadsheetml/main"
    ),
    b"schemas.openxmlformats.org/officeDocument/2006/relationships": (
        b"purl.oclc.org/ooxml/officeDocument/relationships"
    ),
}
_FREE, _END, _TABLE = -1, -2, -3


def strict_xlsx(rows):
    """Strict Open XML has its own namespaces, and writes dates as ISO text."""
    import openpyxl

    book = openpyxl.Workbook(iso_dates=True)
    for row in rows:
        book.active.append(row)
    book.save(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    for old, new in _STRICT.items():
        parts = {name: part.replace(old, new) for name, part in parts.items()}
    return _zipped(parts)


def ods(rows):
    def cell(value):
        if isinstance(value, datetime):
            return f'office:value-type="date" office:date-value="{value:%F}">'
        if isinstance(value, str):
            return f'office:value-type="string"><text:p>{value}</text:p>'
        return f'office:value-type="float" office:value="{value}">'

    lines = (
        "".join(f"<table:table-cell {cell(x)}</table:table-cell>" for x in row) for row in rows
    )
    body = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    content = f'<office:spreadsheet><table:table table:name="a">{body}</table:table>'
    return _zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"{content}</office:spreadsheet>",
        }
    )


def xls(rows):
    """Write BIFF8 records: a number format for dates, then one sheet."""

    def record(kind, data=b""):
        return struct.pack("<HH", kind, len(data)) + data

    def cell(row, column, value):
        place = struct.pack("<3H", row, column, isinstance(value, datetime))
        if isinstance(value, str):
            return record(0x204, place + struct.pack("<HB", len(value), 0) + value.encode())
        number = (value - datetime(1899, 12, 30)).days if isinstance(value, datetime) else value
        return record(0x203, place + struct.pack("<d", number))

    def start(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    book = start(5) + b"".join(record(0xE0, struct.pack("<HH16x", 0, form)) for form in (0, 14))
    book += record(0x85, struct.pack("<I2xBB1s", len(book) + 17, 1, 0, b"a")) + record(0xA)
    cells = (cell(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row))
    return _compound_file(book + start(0x10) + b"".join(cells) + record(0xA))


def _compound_file(stream):
    """Lay out a header, an allocation table, a directory and the stream, in 512-byte sectors."""

    def entry(name, kind, child, first, size):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", name, len(name), kind, 1, -1, -1, child, first, size)

    count = max(len(stream) // 512 + 1, 8)
    header = struct.pack("<Q16x5H6x", 0xE11AB1A1E011CFD0, 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<118i", 0, 1, 1, 0, 4096, _END, 0, _END, 0, 0, *[_FREE] * 108)
    table = struct.pack("<128i", _TABLE, _END, *range(3, count + 2), _END, *[_FREE] * (126 - count))
    directory = entry("Root Entry", 5, 1, _END, 0) + entry("Workbook", 2, -1, 2, 512 * count)
    return header + table + directory.ljust(512, b"\0") + stream.ljust(512 * count, b"\0")


def _zipped(parts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()
