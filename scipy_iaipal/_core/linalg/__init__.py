"""Factorisations of the saddle-point systems that QP solvers and the interior-point method pose."""
