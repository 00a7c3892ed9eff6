"""From a table's cells to numbers, words and times, starting at `table.read_table`.

These modules need Arrow, which is optional, so they are imported only when a table is read.
"""
