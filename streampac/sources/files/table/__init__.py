"""Tables: CSV, TSV, TXT and Excel, as people really save them.

`cells` splits lines and reads numbers. `header` reads what stands above the data, and `layout`
decides what each column holds. `body` goes through the rows, and `reader` puts it all together.
"""
