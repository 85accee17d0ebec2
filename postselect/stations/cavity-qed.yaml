# 20,000 atoms of rubidium 87 in an optical cavity. Microwaves drive the clock transition, and a probe measures S_z.
# Frequencies and rates are in Hz (the angular ones over 2 pi), powers in dBm, phases in degrees, times in seconds.
#
# Cables: the DG645's T0 goes to the card's TRIG IN. AB gates probe_source, CD readout_probe_source, and GH
# drive_source. The probes and the local oscillator drive acousto-optic modulators, and the balanced detector goes to
# channel A. The lab's own sequence prepares the spin along +x before each trigger. With `trigger: lab` under timing,
# it also starts each shot, at the DG645's EXT TRIG. All instruments share one 10 MHz reference. With an
# intermediate_frequency, channel B takes a tone of that frequency that is locked to the reference.
instruments:
  twin:
    type: postselect.Twin
    init: {device: cavity}
  drive_source:
    type: postselect.SGS100A
    address: twin::drive
    init: {max_power: 10}
  probe_source:
    type: postselect.SGS100A
    address: twin::probe
    init: {max_power: 3}
  readout_probe_source:
    type: postselect.SGS100A
    address: twin::readout_probe
    init: {max_power: 10}
  lo_source:
    type: postselect.SGS100A
    address: twin::lo
    init: {max_power: 10}
  card:
    type: postselect.ATS9360
    address: twin::recorder1
  timing:
    type: postselect.ShotTimer
    address: twin::timing
    parameters:
      duration: {initial_value: 800.0e-6}  # 10 / Gamma
      readout_delay: {initial_value: 0.0}
      readout_duration: {initial_value: 80.0e-6}
      burst_period: {initial_value: 2.0e-3}
  drive:
    type: postselect.Drive
    init: {source: drive_source}  # For a Raman pair, add second_source.
    parameters:
      # `postselect calibrate` rewrites the transition's frequency and the scales. Each run measures the offsets anew.
      transition_frequency: {initial_value: 6834682900.0}  # With the quadratic Zeeman shift of 0.7 G.
      rabi_scale: {initial_value: 2600.0}
      drive_phase_offset: {initial_value: 24.0}
      rabi_frequency: {initial_value: 2000.0}
  probe:
    type: postselect.Probe
    init: {probe: probe_source, readout_probe: readout_probe_source}
    parameters:
      cavity_frequency: {initial_value: 80000000.0}
      probe_scale: {initial_value: 2.1}
      readout_probe_scale: {initial_value: 1.8}
      readout_probe_phase_offset: {initial_value: -71.0}
      gamma_prime: {initial_value: 0.2}  # Gamma = gamma_prime N / 2 = 2 kHz
      readout_gamma_prime: {initial_value: 4.0}
  lo:
    type: postselect.LocalOscillator
    init: {source: lo_source, follows: probe}
    parameters:
      lo_phase_offset: {initial_value: 37.0}
      lo_power: {initial_value: 0.0}
  device:
    type: postselect.DeviceNotes
    init: {kind: cavity}
    parameters:
      atoms: {initial_value: 20000.0}
      kappa: {initial_value: 1000000.0}
      cooperativity: {initial_value: 0.05}
      leakage: {initial_value: 0.3}
      light_shift: {initial_value: 50.0}
      calibration_gamma_prime: {initial_value: 0.2}
      efficiency: {initial_value: 0.487}
      bandwidth: {initial_value: 100000.0}
  digitizer:
    type: postselect.HomodyneDigitizer
    init:
      recorders: [card]
      timing: timing
      tones: [drive, probe, lo]
    parameters:
      sample_rate: {initial_value: 1000000.0}
      decimation: {initial_value: 4}
