"""The compiled step: a solver for problems with few degrees of freedom and many cuts or hinges.

Setting up, in NumPy:
    ``reduction`` finds what each variable of a Program is, and eliminates the equations.
    ``assembly``, ``hinge_layout`` and ``cut_tree`` write the result as a ``layout.CondensedQP``.
Solving, in Python that Numba compiles and ``io.c`` translates:
    ``kernel`` is the method in outline. ``active_set`` solves over a small pool of rows, which
    ``scan`` and ``search`` fill. ``quadratics``, ``hinges`` and ``inner_qps`` each model one term
    that is not quadratic. ``law`` is a shortcut. ``settings`` has the tolerances, ``workspace``
    the memory and ``status`` the outcomes.
Joining the two:
    ``solver`` and ``binding`` are the ParametricSolver, and ``jit`` is the only way to Numba.
"""
