"""The idea that every estimator here is an instance of. It is plain NumPy, and the place to begin.

A rare event is cut into levels. For each, a Markov `kernel` moves `particles` until they get to the
level or their paths end, and a potential is 1 for those that got there and 0 for the rest. That is
the `model`. Between levels a `resampler` renews the `population`, and the product of the shares
that survive is an unbiased estimate. A `batch` is several such estimates.
"""
