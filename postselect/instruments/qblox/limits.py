"""What a Cluster can do. docs/qblox.md gives the source of each number. Times are in nanoseconds."""

SEQUENCERS = 6
#: Of one module.
MOST_BINS = 3_000_000
#: Of one sequencer, at one a nanosecond; and the steps of a weight from 0 to 1.
MOST_WEIGHTS, WEIGHT_STEPS = 16_384, 2**11
LEAST_SPACING = 300
GRID, LONGEST_WAIT = 4, 65_532
#: From the end of an acquisition until other sequencers can act on its threshold.
TRIGGER_DELAY = 364
MOST_THRESHOLD = 16_777_212
#: In Hz.
LO_RANGE, NCO_RANGE, NCO_STEP = (2e9, 18e9), 500e6, 0.25
#: The steps of an amplitude from 0 to 1, and of a phase in one turn.
AMPLITUDE_STEPS, PHASE_STEPS = 2**15, 10**9
#: In dB.
MOST_INPUT_ATTENUATION, ATTENUATION_STEP = 30, 2
