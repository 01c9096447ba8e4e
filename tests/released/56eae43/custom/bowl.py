import numpy as np


class Bowl:
    dimension = 3

    def __init__(self, peer, path, options):
        self.centre = peer * np.array([1.0, -2.0, options["depth"]])

    def value_and_gradient(self, x):
        offset = (x - self.centre) * [1.0, 0.5, 0.2]
        return np.cosh(offset).sum(), np.sinh(offset) * [1.0, 0.5, 0.2]
