# A resonator that two pumps couple to a leaky readout resonator, with a perfect detector.
# Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: circuit
    parameters:
      duration: {initial_value: 10.0}
      dt: {initial_value: 0.05}
