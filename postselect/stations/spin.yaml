# The collective spin of a few or many driven atoms, whose inversion is measured.
# Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: spin
    parameters:
      duration: {initial_value: 10.0}
      dt: {initial_value: 0.05}
