"""One step of one particle, written on traced values.

A `backend` gets a `position` and gives a move. `jumps` and `shocks` are the exact steps that the
backends share, `endings` says whether the path ends there, and `taping` replaces the draws.
"""
