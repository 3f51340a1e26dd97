"""The proof that a plan keeps its limits, from the equations alone. It knows nothing of how the plan was made.

Read it in this order, beside docs/proof.md:

    rounding    bounds on floating-point errors
    intervals   the range of each operation
    rewriting   the equations, arranged so that those ranges are tight
    natural     bounds that the equations keep by themselves
    cubics      polynomials in the time within a stretch
    curves      the smooth functions of those
    forms       the equations as an affine form with a remainder, through a stretch
    bands       the equations as an interval whose ends move through a stretch
    stretches   the parts of a step
    faces       a box through one step, by differential inequalities
    growth      the solution of a linear inequality
    remainder   how far the reactor can stray from an affine form through one step
    departures  the inputs that act and the parameters that drift, through one step
    enclosure   one step, with all those
    between     the states and the constraints at every time of that step
    programs    linear programs, for a start that is only part of a parallelotope
    plan        a whole plan under its feedback, against every limit
    prover      the same from Python, with Θ cut into pieces where it is too wide
"""
