"""The whole scenario tree by an interior-point method, with a Riccati recursion at each node.

``pieces`` and ``subproblems`` condense a graph of stages, and ``schedule`` lays its tree out in the
records of ``layout``. ``kernel`` iterates, ``riccati`` finds its Newton steps, and ``solver`` wraps
them.
"""
