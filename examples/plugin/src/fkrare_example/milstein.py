import attrs
import numpy as np

import fkrare as fk


@attrs.frozen
class Milstein(fk.PathBackend):
    """Milstein's scheme for a diffusion on a line, in the form that needs no derivative."""

    dt: float = attrs.field(default=0.001, validator=attrs.validators.gt(0))
    discretised = True

    def refusal(self, problem):
        if not isinstance(problem.process, fk.Diffusion) or problem.state_shape or problem.scales:
            return "it simulates diffusions on a line, with one time step, only"
        return None

    def discretisation(self, problem):
        return fk.Discretisation(self.dt, order=0.5)  # crossings between the steps are missed

    def step(self, here):
        process, horizon = here.problem.process, here.problem.horizon
        time = here.time + self.dt if horizon is None else np.minimum(here.time + self.dt, horizon)
        dt, normal = time - here.time, here.rng.standard_normal()
        spread = here.evaluate(process.noise, ()) * np.sqrt(dt)
        ahead = here.at(here.state + spread).evaluate(process.noise, ()) * np.sqrt(dt)
        drift = here.evaluate(process.drift, ()) * dt
        correction = (ahead - spread) * (normal * normal - 1) / 2
        return fk.Move(here.state + drift + spread * normal + correction, time)
