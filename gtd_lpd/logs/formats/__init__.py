"""The kinds of file and object that hold a log.

A reader either yields a `CellTable` of named columns, or hands named arrays to `read_arrays`.
"""
