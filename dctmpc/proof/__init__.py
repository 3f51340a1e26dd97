"""The proof that a plan keeps its limits, from the equations alone. It knows nothing of how the plan was made.

Read it in this order, beside docs/proof.md:

    intervals   the range of each operation
    rewriting   the equations, arranged so that those ranges are tight
    natural     bounds that the equations keep by themselves
    forms       the equations as an affine form with a remainder
    stretches   parts of a step, short enough that nothing hides between the moments that are checked
    faces       a box through one step, by differential inequalities
    remainder   how far the reactor can stray from an affine form through one step
    enclosure   one step, with both
    programs    linear programs, for a start that is only part of a parallelotope
    plan        a whole plan under its feedback, against every limit
    prover      the same from Python, with Θ cut into pieces where it is too wide
"""
