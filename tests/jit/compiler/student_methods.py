"""Fifteen methods from the literature, written in everyday NumPy. Some are not meant to compile."""

from collections import deque

import numpy as np

from shufflevr import Method


class AdaGrad(Method):
    def start(self, problem, w, lr):
        self.G = np.zeros_like(w)

    def epoch(self, problem, w, order, lr):
        for i in order:
            g = problem.gradient(w, i)
            self.G += g**2
            w -= lr * g / (np.sqrt(self.G) + 1e-8)
        return w


class AmsGrad(Method):
    def __init__(self, betas=(0.9, 0.999), eps=1e-8):
        self.betas, self.eps = betas, eps

    def start(self, problem, w, lr):
        self.state = {"m": np.zeros(problem.d), "v": np.zeros(problem.d), "step": 0}
        self.state["vmax"] = np.zeros(problem.d)

    def epoch(self, problem, w, order, lr):
        b1, b2 = self.betas
        s = self.state
        for i in order:
            g = problem.gradient(w, i)
            s["step"] += 1
            s["m"] = b1 * s["m"] + (1 - b1) * g
            s["v"] = b2 * s["v"] + (1 - b2) * np.square(g)
            np.maximum(s["vmax"], s["v"], out=s["vmax"])
            w = w - lr * (s["m"] / (1 - b1 ** s["step"])) / (s["vmax"] ** 0.5 + self.eps)
        return w


class Storm(Method):
    def __init__(self, c=10.0):
        self.c, self.d, self.w_old, self.sum_sq = c, None, None, 0

    def epoch(self, problem, w, order, lr):
        for i in order:
            g = problem.gradient(w, i)
            self.sum_sq += np.linalg.norm(g) ** 2
            eta = lr / (1 + self.sum_sq) ** (1 / 3)
            if self.d is None:
                self.d = g
            else:
                a = min(1, self.c * eta**2)
                self.d = g + (1 - a) * (self.d - problem.gradient(self.w_old, i))
            self.w_old = w.copy()
            w = w - eta * self.d
        return w


class Spider(Method):
    def epoch(self, problem, w, order, lr):
        q = int(np.ceil(np.sqrt(problem.n)))
        for k in range(q):
            if k == 0:
                v = problem.gradient(w)
            else:
                batch = self.rng.choice(problem.n, size=q, replace=False)
                v = problem.gradient(w, batch) - problem.gradient(w_prev, batch) + v  # noqa: F821
            w_prev = w  # noqa: F841
            w = w - min(lr / np.linalg.norm(v), 0.5 / problem.L) * v
        return w


class Katyusha(Method):
    def start(self, problem, w, lr):
        self.y, self.z = w.copy(), w.copy()

    def epoch(self, problem, w, order, lr):
        if problem.mu is None:
            raise ValueError(f"Katyusha needs mu, and the step was {lr:.2e}")
        m = len(order)
        tau1 = min(np.sqrt(m * problem.mu / (3 * problem.L)), 0.5)
        alpha = lr / tau1
        full, ys = problem.gradient(w), []
        for i in order:
            x = tau1 * self.z + 0.5 * w + (0.5 - tau1) * self.y
            g = full + problem.gradient(x, i) - problem.gradient(w, i)
            self.z = self.z - alpha * g
            self.y = x - lr * g
            ys.append(self.y)
        return np.mean(ys, axis=0)


class Sag(Method):
    def start(self, problem, w, lr):
        self.memory = np.zeros((problem.n, problem.d))
        self.seen = np.zeros(problem.n, dtype=bool)

    def epoch(self, problem, w, order, lr):
        total = self.memory.sum(axis=0)
        for i in order:
            g = problem.gradient(w, i)
            total += g - self.memory[i]
            self.memory[i, :] = g
            self.seen[i] = True
            w = w - lr / self.seen.sum() * total
        return w


class TopKWithErrorFeedback(Method):
    k = 3

    def start(self, problem, w, lr):
        self.error = np.zeros(problem.d)

    def compress(self, v):
        top = np.argsort(np.abs(v))[-self.k :]
        out = np.zeros_like(v)
        out[top] = v[top]
        return out

    def epoch(self, problem, w, order, lr):
        for i in order:
            p = lr * problem.gradient(w, i) + self.error
            sent = self.compress(p)
            self.error = p - sent
            w = w - sent
        return w


class Lion(Method):
    def epoch(self, problem, w, order, lr):
        if not hasattr(self, "m"):
            self.m = np.zeros(w.shape)
        for i in order:
            g = problem.gradient(w, i)
            w = w - 0.1 * lr * (np.sign(0.9 * self.m + 0.1 * g) + 0.01 * w)
            self.m = 0.99 * self.m + 0.01 * g
        return w


class Lookahead(Method):
    def __init__(self, k=5, alpha=0.5, verbose=False):
        self.k, self.alpha, self.verbose = k, alpha, verbose

    def epoch(self, problem, w, order, lr):
        slow = w.copy()
        for t, i in enumerate(order, 1):
            w -= lr * problem.gradient(w, i)
            if t % self.k == 0:
                slow += self.alpha * (w - slow)
                w[:] = slow
        if self.verbose:
            print("loss", problem.loss(w))
        return w


class StochasticLbfgs(Method):
    def start(self, problem, w, lr):
        self.pairs = deque(maxlen=5)

    def direction(self, g):
        alphas = []
        for s, y in reversed(self.pairs):
            alphas.append(s @ g / (y @ s))
            g = g - alphas[-1] * y
        for (s, y), a in zip(self.pairs, reversed(alphas), strict=True):
            g = g + (a - y @ g / (y @ s)) * s
        return g

    def epoch(self, problem, w, order, lr):
        x, full = w, problem.gradient(w)
        for i in order:
            x = x - 0.1 * lr * self.direction(
                problem.gradient(x, i) - problem.gradient(w, i) + full
            )
        self.pairs.append((x - w, problem.gradient(x) - full))
        return x


class LocalSgd(Method):
    def epoch(self, problem, w, order, lr):
        models = []
        for shard in np.array_split(order, 3):
            x = w.copy()
            for i in shard:
                x -= lr * problem.gradient(x, i)
            models.append(x)
        return sum(models) / len(models)


class Dog(Method):
    def start(self, problem, w, lr):
        self.w0, self.r, self.G = w.copy(), 1e-4, 0.0

    def epoch(self, problem, w, order, lr):
        for i in order:
            g = problem.gradient(w, i)
            self.r = max(self.r, np.linalg.norm(w - self.w0))
            self.G += g.dot(g)
            w = w - self.r / np.sqrt(self.G + 1e-8) * g
        return w


class S2gd(Method):
    def epoch(self, problem, w, order, lr):
        m = len(order)
        weights = (1 - problem.mu * lr) ** (m - np.arange(1, m + 1))
        steps = self.rng.choice(m, p=weights / weights.sum()) + 1
        g, y = problem.gradient(w), w.copy()
        for i in order[:steps]:
            y -= lr * (g + problem.gradient(y, i) - problem.gradient(w, i))
        return y


class AveragedSgd(Method):
    def start(self, problem, w, lr):
        self.x, self.recent = w, []

    def epoch(self, problem, w, order, lr):
        def clipped(g):
            return g * min(1, 0.5 / (np.sqrt(np.sum(g * g)) + 1e-12))

        for i in order:
            self.x = self.x - lr * clipped(problem.gradient(self.x, i))
            self.recent.append(self.x)
            if len(self.recent) > 10:
                self.recent.pop(0)
        return sum(self.recent) / len(self.recent)


class FullMatrixAdaGrad(Method):
    def start(self, problem, w, lr):
        self.H = 1e-2 * np.eye(problem.d)

    def epoch(self, problem, w, order, lr):
        for i in order:
            g = problem.gradient(w, i)
            self.H += np.outer(g, g)
            values, vectors = np.linalg.eigh(self.H)
            w = w - lr * vectors @ (vectors.T @ g / np.sqrt(values))
        return w


FALL_BACK = (Spider, StochasticLbfgs, FullMatrixAdaGrad)
ALL = [kind for kind in Method.__subclasses__() if kind.__module__ == __name__]
