"""Acquisition systems' formats, in which a recording is often many files and several streams.

`neo_formats` holds those that Neo reads well. Each other module says why it is not among them.
"""
