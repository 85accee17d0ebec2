"""Laboratory devices: from raw knobs (Hz, dBm, degrees, gates) and a device's constants to the detector's voltage.

A twin evaluates them with its hidden constants. A calibration fits their constants to measured traces.
"""
