# The Holstein-Primakoff limit of many driven atoms, with optional spontaneous emission.
# Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: large-spin
    parameters:
      duration: {initial_value: 10.0}
      dt: {initial_value: 0.05}
