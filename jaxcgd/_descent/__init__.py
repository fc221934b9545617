"""The descent, for many unknowns: Hager and Zhang's iteration, and what is built around it.

An iteration (``iteration``) searches a line (``linesearch``) and finds the next (``directions``).
Probes (``probing``, ``curvature``) find the variables' units and check a stop. ``loop`` feeds all
this with evaluations, and ``constraints`` is an augmented Lagrangian around that loop.
"""
