"""Kernels twisted by a function h: an approximation of Doob's h-transform that can be sampled.

If M is the plain kernel, a twisted step goes from x to y roughly in proportion to M(x, dy) h(y). It
carries the exact likelihood ratio of M to the law that it really followed. So h, and every
approximation made here, change the variance and never the mean.

`twist` has the contract for log h, and `backend` wraps a backend's step with it. `lookahead`
evaluates it at the states that the step could lead to. `jumps` then changes the rates of a jump
process, and `draws` the random draws of any other, through their normal scores (`mixtures`)
or their few `outcomes` and `cells`. It judges a draw's values by the `previews` of the step.
"""
