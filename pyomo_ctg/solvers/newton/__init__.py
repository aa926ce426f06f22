"""The compiled step of a nonlinear model: sequential quadratic programming in the reduced space.

Given the degrees of freedom, every other variable follows from the equations. ``elimination``
factors their Jacobian symbolically, and ``condensing`` derives from it the records of ``layout``.
``tape`` evaluates all that without Python. ``kernel`` iterates, and leaves each ``subproblem`` to
the convex kernel.
"""
