"""A reader turns one format into polars frames, a block at a time, and knows nothing of models.

Readers: arrow (Parquet too), arff, json_records, delimited, workbook, and frames for what is in
memory. They share decoding and charsets (from bytes to lines), text_rows (from rows of text to a
table) and multifile (from several tables to one).
"""

# The formats, as a message lists them.
FORMATS = "CSV, Parquet, Feather, JSON Lines, ARFF or .xlsx"
