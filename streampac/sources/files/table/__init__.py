"""Tables: CSV, TSV, TXT and Excel, as people really save them.

`reader` turns each kind of file into lines. `layout` decides from the first of them what each
column holds, and `body` goes through the rest. `cells` splits a line and reads its numbers.
"""
