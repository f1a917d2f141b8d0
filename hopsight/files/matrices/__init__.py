"""The formats that store arrays: MATLAB's, NumPy's, Matrix Market and literals."""
