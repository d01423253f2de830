"""The generators. A seed keeps giving the same problem, so the order of draws never changes."""
