"""A network in training."""

import math

import attrs
import numpy as np

import fkrare as fk
from fkrare_cooling import Descent
from fkrare_learning import audit, plots
from fkrare_learning.features import Features
from fkrare_learning.fitting import NEVER, Comparisons, Evidence, Fit
from fkrare_learning.kinds import Floats, Indices
from fkrare_learning.layer import Layer, Singles
from fkrare_learning.network import Network
from fkrare_learning.proposal import INPUTS, Experts, Steps
from fkrare_learning.scores import Scores
from fkrare_learning.tracks import Tracks
from fkrare_learning.window import Window

_RUNS = 10
_MOST_NUMBERS = 2e6


@attrs.frozen(eq=False)
class Verdict:
    """A network, and how its estimate would go."""

    network: Network
    window: Window
    replicates: float
    effort: float
    variance: float
    sizes: Floats
    paths: Floats = None

    @property
    def cost(self) -> float:
        return self.replicates * self.effort


class Training:
    def __init__(
        self, kernel: fk.Kernel, scores: Scores, descent: Descent, rng: np.random.Generator
    ) -> None:
        self.kernel, self.rng = kernel, rng
        self.log_probability, self.tapes = descent.log_probability, descent.samples[-1]
        work = kernel.work
        kernel.taped().play(self.tapes)
        self.length = max((kernel.work - work) / len(self.tapes), 1)
        self.columns = kernel.start(1, rng).table.shape[1]
        self.cold = self._plain_tracks(self.tapes)
        self.hot = self._hot_states(descent)
        near = self.cold.particles[self.cold.sample(2000, rng)]
        features, numbers = Features.suited(kernel, scores, near, rng)
        self.network = Network(
            features, kernel.problem.process.discrete_time, numbers=numbers, negligible=math.inf
        )
        main, others = (features.of(each, numbers) for each in (near, self.hot))
        moved = kernel.step(near, 2, rng)
        around = np.vstack([main, features.of(moved[moved.running], numbers)])
        if kernel.problem.horizon and not kernel.problem.process.discrete_time:
            late = near[:200]
            late.times[:] = kernel.problem.horizon * (1 - rng.random(len(late)) ** 2)
            around = np.vstack([around, features.of(late, numbers)])
        self.centre = main.mean(axis=0)
        spread = around.std(axis=0) + 0.3 * np.median(abs(others - self.centre), axis=0)
        spread = np.where(spread > 1e-9 * abs(self.centre), spread, others.std(axis=0))
        self.spread = np.where(spread > 1e-9 * abs(self.centre), spread, math.inf)
        margin = np.where(self.spread < math.inf, self.spread, 0)
        self.bounds = np.array(
            [
                np.minimum(around.min(axis=0), np.quantile(others, 0.01, axis=0)) - 2 * margin,
                np.maximum(around.max(axis=0), np.quantile(others, 0.99, axis=0)) + 2 * margin,
            ]
        )
        self.bounds = np.clip(self.bounds, self.centre - 30 * margin, self.centre + 30 * margin)
        self.fit = Fit(Layer.level(len(self.centre) + 1, self.log_probability / 2, rng))
        self.experts = {
            site: Experts.plain(kernel.draws) for site in ("start", "step") if kernel.draws
        }
        self.contrasts = self._contrasts(800)
        self.round_cost = 3e7
        self.rounds, self.trial_size, self.audit_size, self.old = 0, 16, 32, None
        self.fit.improve(Evidence.joined([self._contrast_evidence(1.0), self._anchor(None)]), 8)
        self._fit_experts()

    def _plain_tracks(self, tapes):
        return Tracks.of(
            self.kernel, tapes, math.ceil(self.length * len(tapes) * self.columns / _MOST_NUMBERS)
        )

    def _hot_states(self, descent):
        hot = []
        for k in np.unique(np.linspace(0, len(descent.rungs) - 1, 6)[1:-1].astype(int)):
            rung = descent.rungs[k]
            tracks = Tracks.of(
                self.kernel, descent.samples[k], self.cold.stride, rung.heat, rung.steps
            )
            hot.append(tracks.particles[tracks.sample(500, self.rng)])
        return fk.Particles.concatenate(hot)

    def include(self, descent: Descent) -> None:
        self.tapes = fk.Tapes.concatenate([self.tapes, descent.samples[-1]])
        self.cold = self._plain_tracks(self.tapes)
        self.hot = fk.Particles.concatenate([self.hot, self._hot_states(descent)])
        self.contrasts = self._contrasts(800)
        for each in self.experts.values():
            each.fitted = False
        self._fit_experts()

    @property
    def scales(self):
        longest = max(self.length * 1.0, 1)
        return np.unique(np.geomspace(max(longest / 256, 1), longest, 4).round().astype(int))

    def twist(self) -> Network:
        layer = self.fit.layer
        weights = layer.weights / np.append(self.spread, 1)[:, np.newaxis]
        weights[-1] -= self.centre @ weights[:-1]
        numbers = {
            name: x for site, each in self.experts.items() for name, x in each.numbers(site).items()
        }
        network = self.network.having(
            weights=weights, outputs=layer.outputs, bounds=self.bounds, **numbers
        )
        return attrs.evolve(network, floor=0.05 / self.length, hold=math.ceil(self.length / 1000))

    def scaled(self, particles: fk.Particles) -> Singles:
        scaled, running = (
            np.zeros((len(self.centre) + 1, len(particles)), np.float32),
            particles.running,
        )
        if running.any():
            features = np.clip(
                self.network.features.of(particles[running], self.network.numbers), *self.bounds
            )
            scaled[:-1, running], scaled[-1] = (
                np.nan_to_num((features - self.centre) / self.spread).T,
                1,
            )
        return scaled

    def _compared(self, firsts: fk.Particles, others: fk.Particles, log_weights) -> Comparisons:
        both = fk.Particles.concatenate([firsts, others])
        logs = np.append(np.zeros(len(firsts)), np.broadcast_to(log_weights, len(others)))
        logs = np.where(both.failed | ~(logs > NEVER), NEVER, logs).reshape(-1, len(firsts))
        return Comparisons(
            self.scaled(both).reshape(-1, *logs.shape), both.running.reshape(logs.shape), logs
        )

    def _contrasts(self, count) -> Comparisons:
        cold, parts = self.cold, []
        scales = np.unique(np.maximum(self.scales // cold.stride, 1))
        for scale in scales:
            rows = cold.sample(count // len(scales), self.rng)
            went = cold.particles[rows + np.minimum(scale, cold.left[rows])]
            plain = self.kernel.step(
                cold.particles[np.tile(rows, _RUNS)], scale * cold.stride, self.rng
            )
            parts.append(self._compared(went, plain, 0.0))
        if callable(self.kernel.problem.start):
            firsts = cold.particles[cold.is_first][: count // 4]
            parts.append(
                self._compared(firsts, self.kernel.start(_RUNS * len(firsts), self.rng), 0.0)
            )
        found = Comparisons.concatenate(parts)
        return found[(found.log_weights[1:] > NEVER).any(axis=0)]

    def _contrast_evidence(self, weight) -> Evidence:
        count = len(self.contrasts)
        return Evidence(self.contrasts, np.full(count, weight), np.zeros(count))

    def _anchor(self, twisted) -> Evidence:
        """The mean of h at the start is the answer."""
        if twisted is None or not callable(self.kernel.problem.start):
            starts = self.cold.particles[np.zeros(_RUNS, int)]
        else:
            starts = twisted.start(_RUNS * 20, self.rng)
        found = self._compared(
            starts[: len(starts) // _RUNS], starts, starts.log_weights - math.log(_RUNS)
        )
        found.running[0], found.log_weights[0] = False, self.log_probability
        weight = 5.0 / len(found) * (twisted is not None or not callable(self.kernel.problem.start))
        return Evidence(found, np.full(len(found), weight), np.full(len(found), 0.5))

    def _equations(self, twisted, tracks, urgency, visited) -> list[Evidence]:
        rng, parts = self.rng, []
        shares = self.scales**-0.1
        self.sigmas = []
        for scale, count in zip(self.scales, (800 * shares / shares.sum()).astype(int)):
            sources = [tracks.particles[tracks.sample(int(count * 0.5), rng, urgency)]]
            sources += [
                twisted.adopt(x[rng.integers(len(x), size=int(count * s))])
                for x, s in ((self.hot, 0.2), (visited, 0.3))
                if len(x)
            ]
            firsts = fk.Particles.concatenate(sources)
            firsts.log_weights[:] = 0
            if horizon := self.kernel.problem.horizon:
                moved = rng.random(len(firsts)) < 0.1
                times = horizon * (1 - rng.random(moved.sum()) ** 3)
                firsts.times[moved] = (
                    np.floor(times) if self.kernel.problem.process.discrete_time else times
                )
            others = twisted.step(firsts[np.tile(np.arange(len(firsts)), _RUNS)], scale, rng)
            found = self._compared(firsts, others, others.log_weights - math.log(_RUNS))
            excesses, factors = found.excesses(values := self.fit.layer(found.features))
            highest = values.values[0] + np.maximum(excesses, 0)
            weights = 1 / (1 + (np.minimum(highest, 0) / (1.3 * self.log_probability - 5)) ** 4)
            own = slice(len(sources[0]))
            sigma = max(np.median(abs(excesses[own])) * 1.5, 0.15)
            self.sigmas.append(sigma)
            parts.append(Evidence(found, weights * 1.0, np.full(len(found), min(sigma, 3))))
        return parts

    def _fit_experts(self) -> None:
        if not self.experts:
            return
        twisted, size, rng = self.kernel.twisted(self.twist()), self.kernel.draws, self.rng
        most = math.ceil(1.5e6 / (self.columns + 2 * size + INPUTS) / self.length)
        tracks = Tracks.of(twisted, self.tapes[rng.permutation(len(self.tapes))[:most]], 1)
        own = self.kernel.backend.memory
        record, starts = tracks.particles.memory[:, own : own + 2 * size + INPUTS], tracks.is_first
        rises = np.abs(np.diff(tracks.values, prepend=0))
        made = record[:, :size].any(axis=1)
        for site, (rows,) in (
            ("start", np.nonzero(starts & made)),
            ("step", np.nonzero(~starts & made)),
        ):
            if len(rows):
                interest = (
                    np.minimum(rises[rows], 3) ** 2
                    + 9 * (tracks.left[rows] == 0)
                    + np.minimum(
                        np.maximum(np.sum(record[rows, :size] ** 2, axis=1) - size, 0) ** 2
                        / size
                        / 30,
                        9,
                    )
                )
                chances = np.minimum((interest / (interest.sum() + 1e-9) + 1 / len(rows)) * 1000, 1)
                kept = rng.random(len(rows)) < chances
                steps = Steps(
                    *np.split(record[rows[kept]], [size, 2 * size], axis=1), 1 / chances[kept]
                )
                self.experts[site].fit(steps, 2 * (1 if self.experts[site].fitted else 3), rng)

    def judge(self) -> Verdict:
        kernel, rng, network = self.kernel, self.rng, self.twist()
        twisted, budget = kernel.twisted(network), 3e6
        window = Window(
            self.log_probability, math.ceil(self.length / 300), min(5 * 3**self.rounds, 500)
        )
        began, work = kernel.effort, kernel.work
        self._began = began
        tracks = Tracks.of(
            twisted, self.tapes[rng.permutation(len(self.tapes))[: self.audit_size]], window.stride
        )
        self.length = max((kernel.work - work) / (tracks.owners[-1] + 1), 1)
        log_sizes = audit.log_sizes(twisted, window, tracks, rng)
        self.audit_size = int(np.clip(budget * len(log_sizes) / (kernel.effort - began), 60, 500))
        began, count = kernel.effort, self.trial_size
        batch, visited = window.watched(twisted, count, rng)
        effort = (kernel.effort - began) / count
        self.trial_size = int(np.clip(budget / effort, 50, 20000))
        # A bridge between the two samples has light tails on both sides.
        known = log_sizes[log_sizes == log_sizes]
        if np.isfinite(batch.log_estimates).any() and len(known):
            middle = np.median(known) + 1
            plain = np.logaddexp.reduce(
                batch.log_estimates - np.logaddexp(middle, batch.log_estimates)
            ) - math.log(count)
            biased = np.logaddexp.reduce(-np.logaddexp(middle, known)) - math.log(len(known))
            share = np.isfinite(batch.log_estimates).sum() / (
                np.isfinite(batch.log_estimates).sum() + 3
            )
            self.log_probability += share * np.clip(plain - biased - self.log_probability, -3, 3)
        sizes, ys = (
            np.exp(np.minimum(x - self.log_probability, 100)) for x in (known, batch.log_estimates)
        )
        variance = ys.var() / ys.mean() ** 2 if ys.any() else math.inf
        replicates = max(
            audit.replicates_for(sizes, kernel.rel_error), variance / kernel.rel_error**2
        )
        excess = np.append(np.diff(tracks.particles.log_weights + tracks.values), 0)
        heavy = np.sqrt(np.minimum(np.exp(np.nan_to_num(log_sizes - np.nanmedian(log_sizes))), 100))
        self._last = (
            twisted,
            tracks,
            np.nan_to_num(np.minimum(abs(excess), 3) * heavy[tracks.owners]) if 1 else None,
            visited,
        )
        return Verdict(network, window, replicates, effort, variance, sizes)

    def audited(self, verdict: Verdict, fresh: Descent, earlier=()) -> Verdict:
        twisted, tapes = self.kernel.twisted(verdict.network), fresh.samples[-1]
        window = attrs.evolve(verdict.window, centre=self.log_probability, copies=2000)
        tracks = Tracks.of(
            twisted,
            tapes[self.rng.permutation(len(tapes))[: int(8 / max(self.kernel.rel_error, 0.005))]],
            window.stride,
        )
        log_sizes = audit.log_sizes(twisted, window, tracks, self.rng)
        sizes = np.append(
            earlier,
            np.exp(np.minimum(log_sizes[log_sizes == log_sizes] - self.log_probability, 100)),
        )
        replicates = max(
            audit.replicates_for(sizes, self.kernel.rel_error),
            verdict.variance / self.kernel.rel_error**2,
        )
        return attrs.evolve(
            verdict, window=window, replicates=replicates, sizes=sizes, paths=plots.rows_of(tracks)
        )

    def improve(self) -> None:
        if 0 and self.rounds:
            self.contrasts = self._contrasts(800)
        weight = max(1.0 * 1.0**self.rounds, 0.05)
        equations = self._equations(*self._last)
        parts = [*equations, self._contrast_evidence(weight), self._anchor(self._last[0])]
        if 0 and self.old:
            parts += self.old
        self.old = equations
        self.fit.improve(Evidence.joined(parts), 3)
        self._fit_experts()
        self.rounds += 1
        self.round_cost = self.kernel.effort - self._began + 3e7
