"""The Hessian: equilibrating it, testing it and solving with it.

During a solve its products are differences of gradients. Those need no second derivative, and
no further copy of the objective to compile.
"""
