"""Sample means and time averages, from Guyader and Touchette."""

import fkrare as fk
from fkrare_tilting import Law, chain_mean, sample_mean, time_average


def gaussian_mean(n: int = 50, level: float = 1.0, low: float | None = None) -> fk.Problem:
    """The mean of n standard normals is at least `level`, or at most `low`.

    The mean is normal with the variance 1 / n. With `low`, the event has two separate parts.

    Parameters
    ----------
    n : int, default 50
        The number of terms.
    level : float, default 1.0
        The upper threshold.
    low : float, optional
        The lower threshold. By default there is none.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    reach = fk.Above(level) if low is None else [fk.Above(level), fk.Below(low)]
    return sample_mean(Law.gaussian(), n, reach=reach)


def exponential_mean(n: int = 50, level: float = 1.5) -> fk.Problem:
    """The mean of n unit exponentials is at least `level`.

    The sum has a gamma distribution, which gives the exact answer.

    Parameters
    ----------
    n : int, default 50
        The number of terms.
    level : float, default 1.5
        The threshold for the mean.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    return sample_mean(Law.exponential(), n, reach=fk.Above(level))


def binary_chain(n: int = 200, flip: float = 0.3, level: float = 0.85) -> fk.Problem:
    """The mean of n states of a symmetric chain on {0, 1} is at least `level`.

    The chain starts in either state with equal chances.

    Parameters
    ----------
    n : int, default 200
        The number of states in the mean.
    flip : float, default 0.3
        The chance that a step changes the state.
    level : float, default 0.85
        The threshold for the mean.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    transitions = [[1 - flip, flip], [flip, 1 - flip]]
    return chain_mean(transitions, n, start=(0.5, 0.5), reach=fk.Above(level))


def ou_area(time: float = 50.0, level: float = 1.0) -> fk.Problem:
    """The time average of dX = -X dt + dW, from 0, is at least `level`.

    The average is normal, with a variance near 1 / time for a long time.

    Parameters
    ----------
    time : float, default 50.0
        The length of time to average over.
    level : float, default 1.0
        The threshold for the average.

    Returns
    -------
    fkrare.Problem
        The problem, ready for `fk.estimate`.
    """
    return time_average(fk.Diffusion(lambda x: -x, 1.0), time, start=0.0, reach=fk.Above(level))
