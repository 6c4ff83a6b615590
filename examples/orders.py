"""Two example samplers."""

import numpy as np

from shufflevr import Sampler


class Alternating(Sampler):
    """Rank the rows by their slope at w, and take them from both ends in turn."""

    def order(self, problem, w, epoch, m):
        if epoch == 0:
            self.X, self.y = problem.data()
        problem.count(problem.n)  # a margin for each row costs about what its gradient does
        slopes = -self.y / (1 + np.exp(self.y * (self.X @ w)))
        ranked, half = np.argsort(slopes), problem.n // 2
        pairs = np.column_stack([ranked[:half], ranked[::-1][:half]])
        return np.append(self.rng.permutation(pairs), ranked[half : problem.n - half])


class Twice(Sampler):
    """2m independent rows. With rr_svrg in exact mode, this is the classical SVRG."""

    reads_w, label = False, "2n"

    def order(self, problem, w, epoch, m):
        return self.rng.integers(problem.n, size=2 * m)
