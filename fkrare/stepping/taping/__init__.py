"""Paths as functions of standard normals, so that they can be run again with small changes.

A path reads its normals from a *tape*, which has a *stream* for each source of randomness. At the
*heat* s, each draw is the one whose normal score is s times the number that it read. So a heat of 1
gives the process its own law, and a higher one makes all its rare ways common at once.

`tapes` holds the numbers, and `reading` has the compiled code that reads them. `draws` puts them
into a recorded step, `clocks` into a process's jumps, and `generator` into a step that runs in
Python. `fk.TapedKernel` runs the paths.
"""
