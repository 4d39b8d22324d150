"""Evaluating a traced JAX program with NumPy, which needs no compilation.

A program is traced for one dataset. Every value then gets a last axis of datasets, of length 1
if they all share it. Elementwise operations broadcast over that axis by themselves, so one trace
serves any number of datasets.
"""
