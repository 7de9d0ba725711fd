import fkrare as fk


def price_spike(top: float = 10.0, decay: float = 0.25) -> fk.Problem:
    """dX = -decay X dt + X dW / 2, from 1, reaches `top` before 1/2."""
    process = fk.Diffusion(drift=lambda x: -decay * x, noise=lambda x: x / 2)
    return fk.Problem(process, start=1.0, reach=fk.Above(top), before=fk.Below(0.5))
