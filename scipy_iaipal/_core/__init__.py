"""The mathematics, on plain arrays. Imports nothing from the adapter or `scipy.optimize`."""
