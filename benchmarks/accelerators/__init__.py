"""Compiling jaxreg with the real GPU and TPU compilers, on a machine that has neither device."""
