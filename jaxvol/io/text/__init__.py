"""From text to rows, headings and numbers. A workbook's sheet is searched in the same way."""
