"""All that leans on the inside of Numba and LLVM, and so may break with any of their releases.

Only ``jit`` imports these modules, so that it can fall back to the general solvers.
"""
