"""SciPy's conventions, in and out."""
