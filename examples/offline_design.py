"""Design a filter on one day's shots, check it on another's, and export it for an FPGA."""

import postselect as ps

# In a lab these would come from ps.read.
monday, tuesday = (ps.simulate(ps.Oscillator(efficiency=0.6), shots=3000, seed=day).run for day in (1, 2))

for score in ps.compare(monday, ["wiener", "record"]):
    print(f"{score.method} leaves {score.residual_variance}")
ps.design(monday).save("filter.nc", overwrite=True)

result = ps.analyze(tuesday, filter="filter.nc")
print(f"On the other day: {result.conditional_variance}")
exported = result.export(bits=18)
exported.save("filter.json", overwrite=True)
print(exported)
