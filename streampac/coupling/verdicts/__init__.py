"""From a fit to a verdict, in the same way for a window, the evidence and both of the live maps.

`decision` holds the order of the questions. `significance` asks whether there is any coupling, and
`waveform` whether it is only the shape of the slow wave, which `harmonics` measures.
"""
