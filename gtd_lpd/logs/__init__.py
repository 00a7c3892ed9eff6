"""Reading logs: from files, folders and tables to `Transitions` or `Episodes`.

`read` takes a log into memory, and `streaming` goes through a long one in `batches`. Both take
this road:

1. `sources` finds the log's files, and `parts` hands each to its reader in `formats`.
2. `columns` says which column holds which field. `tables` turns cells into numbers and words.
3. That gives a `RawLog`, the same for every format, whose rows `steps` joins into episodes.
4. `marks` looks in those for the faults of a recording loop.
"""
