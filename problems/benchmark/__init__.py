"""The benchmarks behind `python -m problems bench`."""
