"""Rows of cells, from text or a worksheet, to tables: their header, data and numbers."""
