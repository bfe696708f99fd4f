"""Kalman's filter and smoother, a dense filter, and the Wiener series, in plain NumPy."""

import numpy as np
from scipy import stats
from scipy.linalg import expm

import coordflow as cf


def linear(matrix):
    return [" + ".join(f"({a})*x{k + 1}" for k, a in enumerate(row)) for row in matrix]


class Linear:
    """A process with a random drift, seen at irregular times through two sensors with a gap."""

    def __init__(self, d, count=4, outlier=0.0):
        rng = np.random.default_rng(0)
        self.drift = 0.5 * rng.normal(size=(d, d)) / d**0.5 - np.eye(d)
        self.sensors = rng.normal(size=(min(d, 2), d)) / d**0.5
        self.times = np.cumsum(rng.uniform(0.1, 0.4, count))
        self.values = 0.5 * rng.normal(size=(count, len(self.sensors)))
        self.values[1, 0] = np.nan
        self.values[-2, 0] += outlier
        first, *rest = linear(self.drift)
        self.parameters = {"a": 0.2, "D": 0.3, "R": 0.1, "gain": 1.1}
        self.pde = cf.FokkerPlanck([f"{first} - a*x1", *rest], "D", parameters=self.parameters)
        self.start = cf.RidgeTensor.gaussian(np.full(d, 0.3), 0.4)
        observe = [f"gain*({each})" for each in linear(self.sensors)]
        self.track = cf.Track(self.times, self.values, observe, "R")

    def kalman(self, **changed):
        """The log-likelihood, the filtered means and covariances, and the smoothed ones."""
        (a, diffusion, noise, gain), d = (self.parameters | changed).values(), len(self.drift)
        drift, unit = self.drift - a * np.diag(np.arange(d) == 0), np.eye(d)
        mean, covariance, total, rows = np.full(d, 0.3), 0.4 * unit, 0.0, []
        for lapse, row in zip(np.diff(self.times, prepend=0), self.values):
            block = expm(lapse * np.block([[-drift, 2 * diffusion * unit], [0 * unit, drift.T]]))
            flow, seen = block[d:, d:].T, np.isfinite(row)
            ahead = mean, covariance = flow @ mean, flow @ (covariance @ flow.T + block[:d, d:])
            if seen.any():
                sensors = gain * self.sensors[seen]
                spread = sensors @ covariance @ sensors.T + noise * np.eye(seen.sum())
                total += stats.multivariate_normal(sensors @ mean, spread).logpdf(row[seen])
                pull = np.linalg.solve(spread, sensors @ covariance).T
                mean, covariance = (
                    mean + pull @ (row[seen] - sensors @ mean),
                    covariance - pull @ spread @ pull.T,
                )
            rows.append((mean, covariance, *ahead, flow))
        smooth = [rows[-1][:2]]
        for (mean, covariance, *_), (_, _, ahead, wide, flow) in zip(rows[-2::-1], rows[:0:-1]):
            pull, (later, spread) = np.linalg.solve(wide, flow @ covariance).T, smooth[-1]
            smooth.append(
                (mean + pull @ (later - ahead), covariance + pull @ (spread - wide) @ pull.T)
            )
        return total, *[*zip(*rows)][:2], *zip(*smooth[::-1])


def dense_filter(drift, diffusion, start, times, likelihoods, d, count=40):
    """By Fourier collocation on (-4, 4): the log-likelihood, filtered and smoothed means."""
    line, waves = np.arange(count) * 8 / count - 4, 2j * np.pi * np.fft.fftfreq(count, 8 / count)
    first, second = (
        np.fft.ifft(waves[:, None] ** n * np.fft.fft(np.eye(count)), axis=0).real for n in (1, 2)
    )
    x = np.reshape(np.meshgrid(*[line] * d, indexing="ij"), (d, -1))

    def along(matrix, k):
        return np.kron(np.kron(np.eye(count**k), matrix), np.eye(count ** (d - 1 - k)))

    operator = sum(
        diffusion * along(second, k) - along(first, k) * f for k, f in enumerate(drift(*x))
    )
    step, factors = expm(times[0] * operator), [each(*x) for each in likelihoods]
    u, total, filtered = start(*x) / start(*x).sum(), 0.0, []
    for factor in factors:
        u = factor * (step @ u)
        total, u = total + np.log(u.sum()), u / u.sum()
        filtered.append(u)
    later, smoothed = np.ones(len(u)), []
    for u, factor in zip(filtered[::-1], factors[::-1]):
        smoothed.append(u * later / (u @ later))
        later = (factor * later) @ step
    return total, np.array(filtered) @ x.T, np.array(smoothed[::-1]) @ x.T


def wiener(t, upper, speed, bound, start=0.0):
    """The density of the time at which unit noise first gets to ±bound."""
    sign, n, t = np.where(upper, -1, 1), np.arange(1, 300)[:, None], np.maximum(t, 1e-3)
    gap, k = bound + sign * start, n * np.pi / (2 * bound)
    series = (k * np.sin(k * gap) * np.exp(-(k**2) * t / 2)).sum(axis=0) / (2 * bound)
    return np.exp(-sign * speed * gap - speed**2 * t / 2) * series


def decisions(count, speed, bound, seed=0):
    """Exit times and sides, drawn from that density."""
    rng, t = np.random.default_rng(seed), np.linspace(0.005, 12, 4000)
    masses = np.array([wiener(t, side, speed, bound) for side in (0, 1)]).clip(0).ravel()
    sides, cells = np.divmod(rng.choice(len(masses), count, p=masses / masses.sum()), len(t))
    return t[cells] + rng.uniform(-0.5, 0.5, count) * (t[1] - t[0]), sides


def slopes(function, values, names=None):
    """Central differences of a function of keywords."""
    return {
        name: (
            function(**values | {name: values[name] + 1e-5})
            - function(**values | {name: values[name] - 1e-5})
        )
        / 2e-5
        for name in names or values
    }
