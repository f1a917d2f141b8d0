"""From text or a workbook to a table of cells, and from cells to numbers and dates."""
