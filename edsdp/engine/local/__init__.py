"""The local solve: from a starting point to a local optimum of a `Problem`.

The method is trust-region sequential quadratic programming (SQP) in the devices' variables alone.
Read it from the top down. Each layer calls only those below it.

    sqp                 The interface, `Sqp`, and what it does when the limits are not met
    start               A first point that has a power flow
    trust_region        The iteration: propose a step, judge it, and resize the trust region
      merit               The function that it minimises, and the `LocalSolution` that it returns
      derivatives         Gradients of the objective and the limits, through the power flow
      hessian             The Hessian of the Lagrangian, and convex approximations of it
      working_set         The limit rows that enter a step
    step                One step, solved to full accuracy
      subproblem          The step's quadratic program, and its scaling
    interior            The interior-point method that solves it
      quadratic_program   The form that the method takes, and its optimality conditions
      newton              The linear equations of one iteration
      circles             The algebra of second-order cones

A variant serves problems with many devices. The modules above can be read without it.

    inexact             All that the variant changes in the trust-region iteration
      rough_step          A step that may stop early
      warm_start          How the next step resumes from there

Every variable is continuous here. `edsdp.engine.search` settles the discrete choices, and chooses
between the variants.
"""
