# The paper's single site: H = h0 a†a, with x measured at rate gamma.
# Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: oscillator
    parameters:
      duration: {initial_value: 10.0}
      dt: {initial_value: 0.05}
      system.h0: {initial_value: 1.0}
      system.gamma: {initial_value: 1.0}
      system.efficiency: {initial_value: 1.0}
