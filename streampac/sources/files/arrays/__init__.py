"""Files of named arrays: NumPy's, MATLAB's and other HDF5.

`npy` and `matlab` list a file's variables. `matlab_exports` knows the layouts of other programs,
and `variables` finds the recording in any other layout.
"""
