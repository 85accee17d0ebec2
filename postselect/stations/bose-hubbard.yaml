# Two or three sites of interacting bosons. The cost rises steeply with the duration.
# Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: bose-hubbard
    parameters:
      duration: {initial_value: 2.0}
      dt: {initial_value: 0.05}
