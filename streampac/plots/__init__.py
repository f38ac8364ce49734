"""The figures of the dashboard and the report.

A figure is built once and empty, in the colours of a `Palette`. Its `draw` function turns results
into a frame, which names the figure's models and gives their new values. In the browser, frames.js
applies the frame. `labels` and `tallies` do not import Bokeh.
"""
