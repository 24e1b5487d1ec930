"""The levels of absorbed factors that inform no coefficient but their own."""

from typing import NamedTuple

import numpy as np

from penreg._types import Array


class Screen(NamedTuple):
    """The test that an absorbed level must pass to stay in a fit, or in a refit."""

    factors: list[Array]  # the rows' levels, from 1; 0 is missing
    # The reason to drop a level, the rows that speak for it, and how many are too few.
    tests: list[tuple[str, Array, int]]

    def subset(self, rows: Array) -> "Screen":
        return Screen(
            [codes[rows] for codes in self.factors],
            [(why, telling[rows], too_few) for why, telling, too_few in self.tests],
        )

    def passed(self, among: Array) -> tuple[Array, dict[str, int]]:
        """A mask of the rows that stay, and how many go for each reason.

        Dropping one level can make another fail, so the tests are repeated.
        """
        left, counts = among.copy(), {why: 0 for why, _, _ in self.tests}
        before = None
        while before != counts:
            before = dict(counts)
            for why, telling, too_few in self.tests:
                for codes in self.factors:
                    idle = np.bincount(codes, left & telling) <= too_few
                    idle[0] = False
                    gone = left & idle[codes]
                    counts[why] += int(gone.sum())
                    left &= ~gone
        return left, {why: n for why, n in counts.items() if n}
