"""The result of postselecting a run with outcomes."""

from postselect.analysis.display.content import Content
from postselect.analysis.results.base import Presentable
from postselect.analysis.results.findings import Findings
from postselect.analysis.results.outcome_content import content


class Result(Findings, Presentable):
    """What postselection recovers from a run. Made by `analyze`.

    Where a method takes a `quadrature`, the default is the first of `quadratures`. A site is one of a shot's outcomes.

    Attributes:
        run: The run that was analysed.
        shots: The number of its shots that the results rest on.
        left_out: The numbers of the other shots, whose records hold a glitch.
        filter: The filter, designed on the whole run.
        reason: Why that filter was used.
        quadratures: The `Variances` of each measured quadrature, by name. The first is the headline.
        comparison: A `Score` for each filter that was tried, best first.
        jumps: With `levels`, the `JumpResult` of the records; else None.
        checks: The tests of what the numbers rest on.
        assumptions: What they rest on that the data cannot test.
        warnings: What reading the run assumed, and the messages of the checks that give reason for doubt.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> round(result.conditional_variance.value, 1)
    0.4
    """

    def _content(self) -> Content:
        return content(self)
