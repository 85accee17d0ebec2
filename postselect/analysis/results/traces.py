"""The result of analysing records with no outcomes."""

from postselect.analysis.display.content import Content
from postselect.analysis.results.base import Presentable
from postselect.analysis.results.trace_content import content
from postselect.analysis.results.trace_findings import TraceFindings


class TraceResult(TraceFindings, Presentable):
    """What a record says with no outcomes. Without a `gain` or a `Scale` it is in the detector's units.

    Attributes:
        run: The run that was analysed.
        filter: The causal filter that predicts the next sample.
        unexplained_fraction: The variance that it leaves of held-out samples, over their whole variance.
        whiteness: The `Whiteness` of what it leaves.
        checks: The tests of what the numbers rest on.
        assumptions: What they rest on that the data cannot test.
        warnings: What reading the run assumed, and the messages of the checks that give reason for doubt.

    >>> trace = ps.simulate(ps.Oscillator(h0=8, damping=0.1), shots=1, duration=500, seed=1).run
    >>> round(ps.analyze(trace.drop_vars(["outcome", "angle"])).modes[0].frequency.value, 1)
    1.3
    """

    def _content(self) -> Content:
        return content(self)
