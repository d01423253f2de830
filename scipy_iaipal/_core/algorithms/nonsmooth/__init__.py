"""Nonsmooth BFGS, for kinks in f or in a constraint, as abs, max, sort or a norm make."""
