"""All the evidence that jaxreg runs on JAX's default device, from one command.

It needs no network, no installed jaxreg and none of its extras. `__main__` runs each job of
`jobs` in a process of its own, so that one which crashes or hangs costs only its own row.
"""
