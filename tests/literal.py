"""Every method as its formulas read, sharing no code with the package.

Each takes g(w, i), n, the start, the epochs' orders and the step, and returns the last iterate.
"""

import numpy as np


def logistic_gradient(X, y, lam):
    return lambda w, i: -y[i] * X[i] / (1 + np.exp(y[i] * (X[i] @ w))) + lam * w


def _v0(g, n, w, order):
    return np.mean([g(w, i) for i in (range(n) if len(order) == n else order)], axis=0)


def adj_sarah(g, n, w, orders, eta, adjusted=True, l1=0):
    for order in orders:
        m, v = len(order), _v0(g, n, w, order)
        ws = [w, _shrink(w - eta * v, eta * l1)]
        for t in range(1, m + 1):
            weight = (m + 1) / (m + 1 - t) if adjusted else 1
            v = weight * (g(ws[t], order[t - 1]) - g(ws[t - 1], order[t - 1])) + v
            ws.append(_shrink(ws[t] - eta * v, eta * l1))
        w = ws[m + 1]
    return w


def rr_sarah(g, n, w, orders, eta, l1=0):
    return adj_sarah(g, n, w, orders, eta, adjusted=False, l1=l1)


def rr_svrg(g, n, w, orders, eta, l1=0):
    for order in orders:
        y, G = w, _v0(g, n, w, order)
        for i in order:
            w = _shrink(w - eta * (g(w, i) - g(y, i) + G), eta * l1)
    return w


def gd(g, n, w, orders, eta, l1):
    for _ in orders:
        w = _shrink(w - eta * _v0(g, n, w, range(n)), eta * l1)
    return w


def sgd(g, n, w, orders, eta, l1=0):
    for order in orders:
        for i in order:
            w = w - eta * g(w, i)
        w = _shrink(w, len(order) * eta * l1)
    return w


def shuffled_sarah(g, n, w, orders, eta):
    v = 0 * w
    for epoch, order in enumerate(orders):
        previous, w, a, D = w, w - eta * v, 0 * w, 0 * w
        for k, i in enumerate(order, start=1):
            a = (1 - 1 / k) * a + g(w, i) / k
            D = D + g(w, i) - g(previous, i)
            previous, w = w, w - eta * ((v if epoch else a) + D)
        v = a
    return w


def nfg_svrg(g, n, w, orders, eta, sgd_first=False):
    v = 0 * w
    for epoch, order in enumerate(orders):
        y, a = w, 0 * w
        for i in order:
            a = a + g(w, i) / n
            w = w - eta * (g(w, i) if sgd_first and not epoch else g(w, i) - g(y, i) + v)
        v = a
    return w


def avrg(g, n, w, orders, eta):
    return nfg_svrg(g, n, w, orders, eta, sgd_first=True)


def nfg_sarah(g, n, w, orders, eta):
    v = 0 * w
    for order in orders:
        u, a, previous, w = v, 0 * w, w, w - eta * v
        for i in order:
            a = a + g(w, i) / n
            u = u + (g(w, i) - g(previous, i)) / n
            previous, w = w, w - eta * u
        v = a
    return w


def _shrink(w, threshold):
    return np.sign(w) * np.maximum(abs(w) - threshold, 0)


def saga(g, n, w, orders, eta, lam, l1):
    table = np.array([g(w, i) - lam * w for i in range(n)])
    for i in np.concatenate(orders):
        fresh = g(w, i) - lam * w
        w = _shrink(w - eta * (fresh - table[i] + table.mean(axis=0) + lam * w), eta * l1)
        table[i] = fresh
    return w


def piag(g, n, w, orders, eta, lam, l1=0):
    table = np.array([g(w, i) - lam * w for i in range(n)])
    for i in np.concatenate(orders):
        table[i] = g(w, i) - lam * w
        w = _shrink(w - eta * (table.mean(axis=0) + lam * w), eta * l1)
    return w


def prox_dfinito(g, n, w, orders, eta, theta=0.9, l1=0):
    z = np.array([w - eta * g(w, i) for i in range(n)])
    for order in orders:
        old = z.copy()
        for i in order:
            x = _shrink(z.mean(axis=0), eta * l1)
            z[i] = x - eta * g(x, i)
        z = (1 - theta) * old + theta * z
    return _shrink(z.mean(axis=0), eta * l1)


def adj_sarah_capped(g, n, w, orders, eta, L):
    for order in orders:
        m, v = len(order), _v0(g, n, w, order)
        ws = [w, w - eta * v]
        for t in range(1, m + 1):
            weight = min((m + 1) / (m + 1 - t), max(1, 1 / (eta * L)))
            v = weight * (g(ws[t], order[t - 1]) - g(ws[t - 1], order[t - 1])) + v
            ws.append(ws[t] - eta * v)
        w = ws[m + 1]
    return w


def isarah(g, n, w, orders, eta, rng):
    for order in orders:
        m = len(order)
        v = np.mean([g(w, i) for i in rng.integers(n, size=m)], axis=0)
        ws = [w, w - eta * v]
        for t in range(1, m):
            v = g(ws[t], order[t - 1]) - g(ws[t - 1], order[t - 1]) + v
            ws.append(ws[t] - eta * v)
        w = ws[rng.integers(m + 1)]
    return w


def sgd_momentum(g, n, w, orders, eta):
    M = 0 * w
    for i in np.concatenate(orders):
        M = 0.9 * M + g(w, i)
        w = w - eta * M
    return w


def smg(g, n, w, orders, eta):
    M = 0 * w
    for order in orders:
        seen = []
        for i in order:
            seen.append(g(w, i))
            w = w - eta * (M + seen[-1]) / 2
        M = np.mean(seen, axis=0)
    return w


def nasg(g, n, w, orders, eta):
    xs, y = [w], w
    for t, order in enumerate(orders, start=1):
        xs.append(sgd(g, n, y, [order], eta))
        y = xs[t] + (t - 1) / (t + 2) * (xs[t] - xs[t - 1])
    return xs[-1]


def adam(g, n, w, orders, eta):
    first, second = 0 * w, 0 * w
    for t, i in enumerate(np.concatenate(orders), start=1):
        first, second = 0.9 * first + 0.1 * g(w, i), 0.999 * second + 0.001 * g(w, i) ** 2
        w = w - eta * (first / (1 - 0.9**t)) / ((second / (1 - 0.999**t)) ** 0.5 + 1e-8)
    return w


def l_svrg(g, n, w, orders, eta, rng, l1):
    u = w
    for i in np.concatenate(orders):
        following = _shrink(w - eta * (g(w, i) - g(u, i) + _v0(g, n, u, range(n))), eta * l1)
        u, w = w if rng.random() < 1 / n else u, following
    return w


def l_katyusha(g, n, y, orders, eta, rng, mu):
    L, z, u = 1 / eta, y, y
    s = mu / L
    a, b = min((2 * s * n / 3) ** 0.5, 0.5), 0.5
    h = b / ((1 + b) * a)
    for i in np.concatenate(orders):
        x = a * z + b * u + (1 - a - b) * y
        estimate = g(x, i) - g(u, i) + _v0(g, n, u, range(n))
        new_z = (h * s * x + z - h / L * estimate) / (1 + h * s)
        u, y, z = y if rng.random() < 1 / n else u, x + a * (new_z - z), new_z
    return y


def page(g, n, w, orders, eta, rng, l1):
    v = _v0(g, n, w, range(n))
    for i in np.concatenate(orders):
        new = _shrink(w - eta * v, eta * l1)
        v = _v0(g, n, new, range(n)) if rng.random() < 1 / (n + 1) else v + g(new, i) - g(w, i)
        w = new
    return w


def grab(g, n, w, orders, eta):
    order = list(orders[0])
    for _ in orders:
        gradients = []
        for i in order:
            gradients.append(g(w, i))
            w = w - eta * gradients[-1]
        s, firsts, lasts = 0 * w, [], []
        for k in range(0, n - 1, 2):
            c = gradients[k] - gradients[k + 1]
            sign = 1 if s @ c <= 0 else -1
            s = s + sign * c
            first, last = order[k : k + 2][::sign]
            firsts, lasts = [*firsts, first], [last, *lasts]
        order = firsts + order[2 * len(firsts) :] + lasts
    return w


def svrg_bb(g, n, w, orders, eta):
    anchors = [w]
    for order in orders:
        if len(anchors) > 1:
            s = anchors[-1] - anchors[-2]
            y = _v0(g, n, anchors[-1], range(n)) - _v0(g, n, anchors[-2], range(n))
            eta = s @ s / (len(order) * (s @ y))
        anchors.append(rr_svrg(g, n, anchors[-1], [order], eta))
    return anchors[-1]


def sarah_plus(g, n, w, orders, eta):
    for order in orders:
        vs = [_v0(g, n, w, range(n))]
        ws = [w, w - eta * vs[0]]
        while len(vs) <= len(order) and sum(vs[-1] ** 2) >= sum(vs[0] ** 2) / 8:
            i = order[len(vs) - 1]
            vs.append(g(ws[-1], i) - g(ws[-2], i) + vs[-1])
            ws.append(ws[-1] - eta * vs[-1])
        w = ws[-1]
    return w
