# Two qubits that one detector watches together, which entangles them.
# Rates are angular, and times are in the inverse of their unit.
instruments:
  digitizer:
    type: postselect.IdealDigitizer
    init:
      model: qubit-pair
    parameters:
      duration: {initial_value: 2.0}
      dt: {initial_value: 0.05}
