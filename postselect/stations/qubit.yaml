# A driven qubit whose z is measured.
# Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: qubit
    parameters:
      duration: {initial_value: 4.0}
      dt: {initial_value: 0.05}
