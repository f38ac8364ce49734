"""Files of named arrays: NumPy's, MATLAB's and other HDF5.

`npy` and `matlab` list a file's `variables`. `matlab_exports` knows the layouts of other programs,
and `signals` finds the recording among any other variables.
"""
