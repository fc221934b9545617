"""Damped Newton steps, for few unknowns and for fits.

A pass evaluates a local model at the trial point (``model``), accepts or refuses that point
(``acceptance``), finds the next step (``step``), and decides whether to stop (``verdict``) and
whether to try again (``doubt``). ``iteration`` joins these into one function of arrays, which
``loop`` runs inside a program or in NumPy.
"""
