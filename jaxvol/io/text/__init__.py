"""From the bytes of a text file to cells, headers, numbers and dates."""
