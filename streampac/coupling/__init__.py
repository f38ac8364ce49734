"""From one window of samples to its coupling.

`spectra` prepares the window. `targets` fits a target to it, `live_map` and `paper` map it, and
`grid` measures it for the evidence map. `decision` turns the tests of `significance` and `waveform`
into a verdict, in the same way for a window, the evidence and both of the live maps.
"""
