"""Models as users write them, with their data left unscaled.

The real data are those that scikit-learn and statsmodels ship. Constants of the solver
may be chosen on ``TUNING`` only; ``HELD_OUT`` has one model of each kind besides.
"""

from benchmarks.zoo import dynamics, fields, networks, statistics

TUNING = {
    "Weibull lifetimes": statistics.weibull,
    "ARMA, sunspots": dynamics.arma,
    "predator and prey": dynamics.predator_prey,
    "Poisson, doctor visits": statistics.poisson,
    "Gaussian process, diabetes": statistics.relevance_process,
    "logistic, breast cancer": statistics.logistic,
    "network, diabetes": networks.regression,
    "pendulum control": dynamics.pendulum,
    "Lennard-Jones cluster": fields.lennard_jones,
    "charges on a sphere": fields.thomson,
    "group effects": statistics.group_effects,
    "softmax, digits": networks.softmax,
    "matrix completion": networks.completion,
    "denoising": fields.denoising,
}

HELD_OUT = {
    "Kalman filter, Nile": dynamics.local_level,
    "GARCH, investment": dynamics.garch,
    "Gaussian process, CO2": statistics.seasonal_process,
    "Student-t, diabetes": statistics.student,
    "mixture, iris": statistics.mixture,
    "competing species": dynamics.competition,
    "multinomial, wine": statistics.multinomial,
    "car control": dynamics.car,
    "ion crystal": fields.ion_crystal,
    "item responses": statistics.item_responses,
    "tomography": fields.tomography,
    "network, digits": networks.classifier,
    "deblurring": fields.deblurring,
}
