# The paper's lattice: a ring with hopping j and on-site frequency j0, with every x measured at rate gamma.
# sites may also be a shape such as 16x16. Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: lattice
    parameters:
      duration: {initial_value: 10.0}
      dt: {initial_value: 0.05}
      system.sites: {initial_value: 500}
      system.j0: {initial_value: 3.0}
      system.j: {initial_value: 1.0}
      system.gamma: {initial_value: 1.0}
      system.efficiency: {initial_value: 1.0}
