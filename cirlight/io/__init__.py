"""From a file or a frame to named columns of cells. Nothing here knows of models.

sources                       `open_table`, which picks a reader from formats/
table                         what it returns: a `Table`, read a `Block` at a time
dialect, sniffing             how a file is written: by the user's word, and by its first rows
cells, dates, quantities      what the text of a cell means
periods                       pandas' periods in Parquet and Arrow
"""
