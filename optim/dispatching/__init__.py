"""Private. Dispatch that holds in the exact physics. docs/dispatch-method.md describes the method.

    api, fixed, result, tables       `optim.dispatch`: search, replay and bound, and what it returns
    days, optimise                   the same search without a bound, for the planner and for policies
    windows, coordination            a long horizon in windows, and the outline that ties its days together
    goal, window                     what is asked of some steps, and their controls, costs and penalties
    search, slp, programme           the search of one window, its iteration, and its linear programme
    starts, committing, long_steps,  its first point, and what a linear programme cannot decide: commitment,
        taps, exclusive, balancing   stopped heat pipes, whole taps, and either-or rules
    sensitivities, linearised/,      the simulator's derivatives: by differences, from the networks' equations,
        factors, margins             or estimated
    regulation, vehicles             reactive outputs, taps and charging sessions as controls
    marginal, prices                 what the duals say
    bound, seams, relaxation,        the lower bound
        tightening
    printed                          the paper's own formulation

A *regulator* here is a reactive output or a tap, and never a gas regulator. A *bay* holds one charging session at a
time. A *seam* is where two windows, or two pieces of the bound, meet. Only `api`, the bound and `printed` need CVXPY.
"""
