"""The paper, read line by line into plain NumPy. It shares no code with the package.

The first bracket and the first step, which the paper leaves open, are Algorithm 851's.
"""

import numpy as np

DELTA, SIGMA, EPSILON, THETA, GAMMA, ETA = 0.1, 0.9, 1e-6, 0.5, 0.66, 0.01


class Found(Exception):
    pass


def t1(origin, trial, delta=DELTA, sigma=SIGMA):
    (f0, s0), (step, f, s) = origin, trial
    return f - f0 <= delta * step * s0 and s >= sigma * s0


def t2(origin, trial, delta=DELTA, sigma=SIGMA):
    (f0, s0), (_, f, s) = origin, trial
    return (2 * delta - 1) * s0 >= s >= sigma * s0 and f <= f0 + EPSILON * abs(f0)


class Search:
    """`phi(step)` gives (value, slope). `used` collects the paper's labels as they run."""

    def __init__(self, phi, origin, delta=DELTA, sigma=SIGMA):
        self.phi, self.origin, self.constants = phi, origin, (delta, sigma)
        self.known = {0.0: origin}
        self.ceiling = origin[0] + EPSILON * abs(origin[0])
        self.used = set()

    def evaluate(self, c):
        self.known[c] = self.phi(c)
        trial = (c, *self.known[c])
        if t1(self.origin, trial, *self.constants) or t2(self.origin, trial, *self.constants):
            raise Found(c)
        return self.known[c]

    def u3(self, a, b):
        self.used.add("U3")
        while True:
            d = (1 - THETA) * a + THETA * b
            value, slope = self.evaluate(d)
            if slope >= 0:
                return a, d
            a, b = (d, b) if value <= self.ceiling else (a, d)

    def update(self, a, b, c):
        if not a < c < b:
            self.used.add("U0")
            return a, b
        value, slope = self.evaluate(c)
        if slope >= 0:
            return a, c
        return (c, b) if value <= self.ceiling else self.u3(a, c)

    def secant(self, a, b):
        da, db = self.known[a][1], self.known[b][1]
        return (a * db - b * da) / (db - da) if da != db else np.nan

    def secant2(self, a, b):
        c = self.secant(a, b)
        low, high = self.update(a, b, c)
        if c == high:
            self.used.add("S2")
            return self.update(low, high, self.secant(b, high))
        if c == low:
            self.used.add("S3")
            return self.update(low, high, self.secant(a, low))
        return low, high

    def bracket(self, c):
        a = 0.0
        while True:
            value, slope = self.evaluate(c)
            if slope >= 0:
                return a, c
            if value > self.ceiling:
                return self.u3(a, c)
            a, c = c, 5 * c

    def run(self, c):
        try:
            a, b = self.bracket(c)
            while True:
                width = b - a
                a, b = self.secant2(a, b)
                if b - a > GAMMA * width:
                    self.used.add("L2")
                    a, b = self.update(a, b, (a + b) / 2)
        except Found as found:
            return found.args[0]


def cg_descent(value_and_grad, x, iterations, eta=ETA):
    """Every point that (1.5)-(1.6) evaluates, in order."""
    points = []

    def evaluate(point):
        points.append(point)
        f, g = value_and_grad(point)
        return float(f), np.asarray(g)

    f, g = evaluate(x)
    d, alpha = -g, None
    for _ in range(iterations):
        slope = g @ d
        if alpha is None:
            c = 0.01 * np.max(np.abs(x)) / np.max(np.abs(g))
        else:
            r = 0.1 * alpha
            probe = evaluate(x + r * d)[0]
            curvature = (probe - f - r * slope) / r**2
            c = -slope / (2 * curvature) if probe <= f and curvature > 0 else 2 * alpha

        def phi(step, x=x, d=d):
            value, gradient = evaluate(x + step * d)
            return value, gradient @ d

        alpha = Search(phi, (f, slope)).run(c)
        x = x + alpha * d
        f, new = map(np.asarray, value_and_grad(x))
        y = new - g
        beta = (y - 2 * d * (y @ y) / (d @ y)) @ new / (d @ y)
        if eta > 0:
            beta = max(beta, -1 / (np.linalg.norm(d) * min(eta, np.linalg.norm(g))))
        d, g = -new + beta * d, new
    return points
