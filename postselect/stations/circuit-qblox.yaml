# The device of circuit-qed, with every tone and the detector on one Qblox Cluster.
#
# Cables: the QCM-RF in slot 2 plays the record's pumps, and that in slot 4 the readout's. The signal goes to the input of
# the QRM-RF in slot 6, whose lo_frequency must be the mean of the two pumps'.
# Frequencies and rates are in Hz (the angular ones over 2 pi), powers in dBm, phases in degrees, times in seconds.
# full_scale is the power on a line at the full amplitude, with any amplifier on it.
instruments:
  twin:
    type: postselect.Twin
    init: {device: circuit, controller: qblox}
  cluster:
    type: postselect.QbloxCluster
    address: twin::cluster
  difference_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 2, output: 0, lo_frequency: 2200000000, full_scale: 15, max_power: 6}
  sum_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 2, output: 1, lo_frequency: 14400000000, full_scale: 15, max_power: 6}
  readout_difference_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 4, output: 0, lo_frequency: 2200000000, full_scale: 15, max_power: 14}
  readout_sum_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 4, output: 1, lo_frequency: 14400000000, full_scale: 15, max_power: 14}
  input:
    type: postselect.QbloxInput
    init: {cluster: cluster, slot: 6, lo_frequency: 8300000000}
  timing:
    type: postselect.QbloxTimer
    init: {cluster: cluster}
    parameters:
      duration: {initial_value: 80.0e-6}  # 10 / Gamma
      readout_delay: {initial_value: 0.8e-6}  # Time for the Cluster to decide on a herald.
      readout_duration: {initial_value: 6.0e-6}
      reset_duration: {initial_value: 30.0e-6}  # The difference pump alone empties the system in 0.6 us.
      burst_period: {initial_value: 200.0e-6}
  pumps:
    type: postselect.Pumps
    init:
      difference: difference_source
      sum: sum_source
      readout_difference: readout_difference_source
      readout_sum: readout_sum_source
    parameters:
      # `postselect calibrate` rewrites the frequencies and scales. Each run measures the phase offsets anew.
      system_frequency: {initial_value: 6103400000.0}
      readout_frequency: {initial_value: 8417200000.0}
      difference_scale: {initial_value: 182000.0}
      sum_scale: {initial_value: 164000.0}
      readout_difference_scale: {initial_value: 205000.0}
      readout_sum_scale: {initial_value: 191000.0}
      readout_difference_phase_offset: {initial_value: 112.0}
      readout_sum_phase_offset: {initial_value: -58.0}
      h0: {initial_value: 20000.0}
      g: {initial_value: 100000.0}  # Gamma = 8 g^2 / kappa = 20 kHz
      readout_g: {initial_value: 500000.0}
  lo:
    type: postselect.LocalOscillator
    init: {source: input, follows: pumps}
    parameters:
      lo_phase_offset: {initial_value: 37.0}
      lo_power: {initial_value: 0.0}  # The gain of the input, in dB.
  device:
    type: postselect.DeviceNotes
    init: {kind: circuit}
    parameters:
      kappa: {initial_value: 4000000.0}
      damping: {initial_value: 160.0}  # T1 = 1 ms
      stark_shift: {initial_value: 150.0}
      calibration_g: {initial_value: 100000.0}
      kerr: {initial_value: 30.0}
      heating: {initial_value: 200.0}
      efficiency: {initial_value: 0.503}
      bandwidth: {initial_value: 2000000.0}
  digitizer:
    type: postselect.QbloxDigitizer
    init:
      input: input
      timing: timing
      tones: [pumps, lo]
    parameters:
      sample_interval: {initial_value: 400.0e-9}
      delay: {initial_value: 148.0e-9}  # From an output to the input.
