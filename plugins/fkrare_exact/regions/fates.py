"""How an exact block can end: in neither set, in `reach`, in `before`, or with a fault."""

NEITHER, REACHED, FAILED = range(3)
UNDECIDED, BAD_BOUNDS, TOO_CURVED, BELOW_FLOOR, TOO_STEEP, CUT_OFF = range(3, 9)

# Compiled code cannot raise, so it returns one of these, and its caller raises the message.
FAULTS = {
    UNDECIDED: (
        "A crossing could not be decided, however finely the path was bisected. The bounds on a "
        "score must close in on it as the box shrinks, which they do not where it leaps; give "
        "better `bounds`, or use euler-adaptive."
    ),
    BAD_BOUNDS: (
        "A region's `bounds` function failed, or gave NaN or a reversed interval. It must return "
        "(least, most) for any box."
    ),
    TOO_CURVED: (
        "The potential curves down more than `curvature` allows. Lower `curvature`, which "
        "fkrare_exact.GradientDiffusion takes."
    ),
    BELOW_FLOOR: (
        "The value (|grad V|^2 / noise^2 - laplacian V) / 2 is below `floor`. Lower `floor`, "
        "which fkrare_exact.GradientDiffusion takes."
    ),
    TOO_STEEP: (
        "The drift broke the bounds that exact simulation worked out for it, or has none nearby. "
        "Use euler-adaptive."
    ),
    CUT_OFF: (
        "A path left the interval on which exact simulation had fitted the drift and the noise. "
        "Add a barrier on that side, or use euler-adaptive."
    ),
}
