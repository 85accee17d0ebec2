# A driven transmon qubit that is read through a resonator, on a Qblox Cluster.
#
# Cables: output 0 of the QCM-RF in slot 2 goes to the qubit. The output of the QRM-RF in slot 6 goes to the resonator,
# and the amplified signal to its input.
# Frequencies and rates are in Hz (the angular ones over 2 pi), powers in dBm, phases in degrees, times in seconds.
# full_scale is the power on a line at the full amplitude, with any amplifier on it.
instruments:
  twin:
    type: postselect.Twin
    init: {device: transmon, controller: qblox}
  cluster:
    type: postselect.QbloxCluster
    address: twin::cluster
  drive_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 2, output: 0, lo_frequency: 4700000000, full_scale: 15, max_power: 14}
  pulse_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 2, output: 0, lo_frequency: 4700000000, full_scale: 15, max_power: 14}
  probe_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 6, output: 0, lo_frequency: 7100000000, full_scale: 15, max_power: 10}
  readout_source:
    type: postselect.QbloxTone
    init: {cluster: cluster, slot: 6, output: 0, lo_frequency: 7100000000, full_scale: 15, max_power: 10}
  input:
    type: postselect.QbloxInput
    init: {cluster: cluster, slot: 6, lo_frequency: 7100000000}
  timing:
    type: postselect.QbloxTimer
    init: {cluster: cluster}
    parameters:
      duration: {initial_value: 12.0e-6}
      readout_delay: {initial_value: 0.6e-6}  # The resonator empties, and then the pulse turns the qubit.
      readout_duration: {initial_value: 1.2e-6}
      burst_period: {initial_value: 400.0e-6}  # The qubit comes to rest in between.
  drive:
    type: postselect.Drive
    init: {source: drive_source}
    parameters:
      # `postselect calibrate` rewrites the frequency and the scales. The frequency is that under the record's probe.
      transition_frequency: {initial_value: 4812287000.0}
      rabi_scale: {initial_value: 5000000.0}
      rabi_frequency: {initial_value: 160000.0}
  pulse:
    type: postselect.Tomography
    init: {source: pulse_source, follows: drive}
    parameters:
      pulse_duration: {initial_value: 40.0e-9}
  probe:
    type: postselect.DispersiveProbe
    init: {probe: probe_source, readout_probe: readout_source}
    parameters:
      resonator_frequency: {initial_value: 7210400000.0}
      probe_scale: {initial_value: 2853700.0}
      gamma: {initial_value: 30000.0}
      readout_gamma: {initial_value: 1500000.0}
  lo:
    type: postselect.LocalOscillator
    init: {source: input, follows: probe}
    parameters:
      lo_power: {initial_value: 0.0}  # The gain of the input, in dB.
  digitizer:
    type: postselect.QbloxDigitizer
    init:
      input: input
      timing: timing
      tones: [drive, pulse, probe, lo]
      iq: true
    parameters:
      sample_interval: {initial_value: 300.0e-9}
      delay: {initial_value: 148.0e-9}  # From an output to the input.
