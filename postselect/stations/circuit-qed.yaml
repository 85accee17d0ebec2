# A superconducting resonator, measured through a second one by a pumped three-wave mixer.
# Frequencies and rates are in Hz (the angular ones over 2 pi), powers in dBm, phases in degrees, times in seconds.
#
# Cables: the DG645's T0 goes to the scope's AUX. AB gates difference_source and sum_source, CD readout_sum_source, and
# EF readout_difference_source. The mixer's output goes to channel 1. All instruments share one 10 MHz reference.
# With an intermediate_frequency, the next free channel takes a tone of that frequency that is locked to the reference.
instruments:
  twin:
    type: postselect.Twin
    init: {device: circuit}
  difference_source:
    type: postselect.SGS100A
    address: twin::difference
    init: {max_power: 6}
  sum_source:
    type: postselect.N5183B
    address: twin::sum
    init: {max_power: 6}
  readout_difference_source:
    type: postselect.SGS100A
    address: twin::readout_difference
    init: {max_power: 14}
  readout_sum_source:
    type: postselect.N5183B
    address: twin::readout_sum
    init: {max_power: 14}
  lo_source:
    type: postselect.SGS100A
    address: twin::lo
    init: {max_power: 10}
  scope:
    type: postselect.Infiniium
    address: twin::recorder1
  timing:
    type: postselect.ShotTimer
    address: twin::timing
    parameters:
      duration: {initial_value: 80.0e-6}  # 10 / Gamma
      readout_delay: {initial_value: 0.0}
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
    init: {source: lo_source, follows: pumps}
    parameters:
      lo_phase_offset: {initial_value: 37.0}
      lo_power: {initial_value: 0.0}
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
    type: postselect.HomodyneDigitizer
    init:
      recorders: [scope]
      timing: timing
      tones: [pumps, lo]
    parameters:
      sample_rate: {initial_value: 20000000.0}
      decimation: {initial_value: 8}
      input_range: {initial_value: 0.4}
