"""Takes a batch through one time step: move, meet the first event, fire, and finish the step."""

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.model import Model
from mlmc_plugins.errors import Error
from mlmc_plugins.host.selected import Selected
from mlmc_plugins.records import Array, Noise, Step
from mlmc_plugins.sampling.breakdown import INSTABILITY, OVERSHOOT, Breakdown
from mlmc_plugins.sampling.bridge import Bridge
from mlmc_plugins.sampling.crossing import AtGridPoints, Crossing
from mlmc_plugins.sampling.hazards import Hazards
from mlmc_plugins.sampling.layout import EVENTS_ROW, LIVE_ROW, MODE_ROW, Layout
from mlmc_plugins.sampling.leg import Landing, Leg
from mlmc_plugins.sampling.noise import draw_noise
from mlmc_plugins.sampling.paths import Index, Paths, Run, scatter
from mlmc_plugins.sampling.quantity import Quantity
from mlmc_plugins.sampling.random import Stream
from mlmc_plugins.sampling.tallies import Tallies
from mlmc_plugins.sampling.transitions import Arrival, Transitions

_MOST_EVENTS_IN_A_STEP = 1000


class Engine:
    def __init__(self, model: Model, quantity: Quantity, stepper: Selected, crossing: str) -> None:
        self._stepper = stepper
        self.layout = layout = Layout(model, quantity, stepper)
        self.tallies = Tallies(layout)
        self._transitions = Transitions(layout, self.tallies)
        self._hazards = Hazards(layout) if layout.rates else None
        self._crossing: Crossing = (
            Bridge(layout, self.tallies)
            if crossing == "bridge"
            else AtGridPoints(layout, len(self.tallies.peaks), project=crossing == "project")
        )
        self._uses_middle = self._crossing.uses_swings or self._hazards is not None
        self._uses_area = (
            "area" in stepper.declared("needs") and layout.dynamics.noise_class == "general"
        )

    def draw(self, run: Run, dt: float, n: int) -> Noise:
        m = len(self.layout.model.noises)
        return draw_noise(run.stream, dt, m, n, self._uses_area, self._crossing.uses_swings)

    def accepts(self, noise: object, n: int) -> bool:
        """Whether a coupling's noise has all that ``draw`` gives."""
        return (
            isinstance(noise, Noise)
            and isinstance(noise.dW, np.ndarray)
            and noise.dW.shape == (len(self.layout.model.noises), n)
            and (noise.area is not None) == self._uses_area
            and (noise._swings is not None) == self._crossing.uses_swings
        )

    def builds_matrices(self) -> bool:
        """Whether a step holds a whole matrix for each path, as a trial on one path shows."""
        if self.layout.fused:
            return self._uses_area
        run = Run(Stream(0))
        with np.errstate(all="ignore"):
            leg = Leg.of_step(0, 1e-9, self.draw(run, 1e-9, 1), with_middle=False)
            self._step(self._transitions.start(1, run), leg)
        return self._uses_area or self.layout.dynamics.gave_matrix

    def start(self, n: int, run: Run, live: float = 1.0) -> Paths:
        paths = self._transitions.start(n, run, live)
        self.tallies.start(paths)
        if run.observer:
            run.observer(paths, np.zeros(n), None)
        self.look(paths, 0.0, run)
        return paths

    def look(self, paths: Paths, t: float, run: Run) -> None:
        """Test every condition on every path, as at time 0 and when a window opens."""
        if self.layout.conditions:
            self._transitions.settle(paths, np.full(len(paths), t), run)
            run.settled += len(paths) - int(np.count_nonzero(paths.book[LIVE_ROW]))

    def advance(self, batch: Paths, start: float, end: float, noise: Noise, run: Run) -> None:
        leg = Leg.of_step(start, end, noise, self._uses_middle)
        paths, places = batch, None
        for _ in range(_MOST_EVENTS_IN_A_STEP + 20 * len(self.layout.faces)):
            rest = self._round(paths, leg, end, run)
            if places is not None:
                batch.put(places, paths)
            if rest is None:
                return
            index, paths, leg, fired = rest
            places = index if places is None else places[index]
        raise self._transitions.endless(paths, leg.t, fired, OVERSHOOT)

    def _round(
        self, paths: Paths, whole: Leg, step_end: float, run: Run
    ) -> tuple[Index, Paths, Leg, Array] | None:
        """Take each path to its first event, or to the end of the step.

        Returns the paths with time left: their places, their legs, and what fired.
        """
        leg, due = self._hazards.shorten(paths, whole, run) if self._hazards else (whole, None)
        run.charge(len(leg.t))
        if self.layout.fused:
            eventful, rows = self._crossing.scan(paths, leg.dW, leg)
            scan, end = rows[: -len(paths.x)], rows[-len(paths.x) :]
        else:
            end = self._step(paths, leg)
            eventful, scan = self._crossing.scan(paths, end, leg)
        index = (eventful if due is None else eventful | (due >= 0)).nonzero()[0]
        if not index.size:
            self._move(paths, end, leg.t, leg.dt, scan, run)
            return None

        part, part_leg, part_end = paths.take(index), leg.take(index), end.take(index, 1)
        self._check_finite(part, part_end, part_leg)
        landing = self._crossing.land(part, part_end, part_leg, run)
        if self.tallies.streams or self._hazards or run.observer:
            self._move(paths, end, leg.t, _cut_short(leg, end, scan, index, landing), scan, run)
            part = paths.take(index)
        else:
            paths.x, part.x = end, landing.x

        if landing.dt is part_leg.dt and due is None:
            left, t = np.zeros(index.size), np.full(index.size, step_end)
        else:
            left = whole.dt[index] - landing.dt
            left[left <= self.layout.instant] = 0
            t = np.where(left, part_leg.t + landing.dt, step_end)
        ripe = left * 0 - 1 if due is None else np.where(landing.dt < part_leg.dt, -1, due[index])
        part.book[EVENTS_ROW] += 1
        arrival = Arrival(landing.armed, landing.met, ripe, left)
        fired = self._transitions.settle(part, t, run, arrival)
        paths.put(index, part)
        run.settled += index.size - int(np.count_nonzero(part.book[LIVE_ROW]))

        going = (left * part.book[LIVE_ROW]).nonzero()[0]
        if not going.size:
            return None
        index = index[going]
        rest = whole.after(index, landing, going, t[going], left[going], run.stream)
        return index, part.take(going), rest, fired[going]

    def _step(self, paths: Paths, leg: Leg) -> Array:
        mode, dynamics = paths.book[MODE_ROW], self.layout.dynamics
        try:
            end = self._stepper.component.step(
                Step(paths.x, leg.t, leg.dt, leg.dW, leg.area, mode, dynamics)
            )
        except (Error, ModelError):
            raise
        except Exception as error:
            raise self._stepper.blame(error) from error
        if not isinstance(end, np.ndarray) or end.shape != paths.x.shape or end is paths.x:
            got = "its own input" if end is paths.x else getattr(end, "shape", type(end).__name__)
            raise self._stepper.blame(
                f"step must return a new array of shape {paths.x.shape}, not {got}"
            )
        return np.ascontiguousarray(end, dtype=np.float64)

    def _move(self, paths: Paths, end: Array, t: Array, dt: Array, scan: Array, run: Run) -> None:
        if self.tallies.streams:
            self.tallies.move(paths, end, t, dt, scan[: len(self.tallies.peaks)])
        if self._hazards:
            self._hazards.spend(paths, t, dt)
        paths.x = end
        if run.observer:
            run.observer(paths, t + dt, None)

    def _check_finite(self, paths: Paths, end: Array, leg: Leg) -> None:
        if np.isfinite(end).all():
            return
        row, i = np.argwhere(~np.isfinite(end))[0]
        state = self.layout.describe(paths.x[:, i], paths.book[:, i], leg.t[i])
        raise Breakdown(
            f"{self.layout.model.variables[row]} becomes {end[row, i]} in a step of "
            f"{leg.dt[i]:.3g} from {state}"
            ". Keep the arguments of sqrt, log and / in range, as in sqrt(max(x, 0)); if the "
            "drift grows faster than linearly, try the stepper tamed",
            INSTABILITY,
        )


def _cut_short(leg: Leg, end: Array, scan: Array, index: Index, landing: Landing) -> Array:
    """End the eventful paths' moves at their events. Returns every path's length of move."""
    scatter(end, index, landing.x)
    peaks = len(scan) // 2
    if peaks and landing.lead is not None:
        # Up to its first touch, a path has not been beyond the face.
        scan[:peaks, index] *= scan[peaks:, index] != landing.lead[0]
    dt = leg.dt.copy()
    dt[index] = landing.dt
    return dt
