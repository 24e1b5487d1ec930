"""Every size at which the work is done another way. Refusals are in `_limits`.

They are read when they are used, so that tests/test_paths.py can force each path on
small data. "Work" counts multiplications, and "cells" the numbers in an array.
"""

# Between algorithms that give the same answer, to rounding.

THREADED_CELLS = 1_000_000  # below this, starting threads costs more than it saves
THREADED_ROWS = 20_000  # from which separate passes over the rows run in threads
SERIAL_SIDE = 300  # of matrices up to which BLAS's threads only spin
DENSE_SIDE = 500  # of matrices up to which sparse storage costs more than it saves
STRUCTURED_CELLS = 2**20  # of a design, past which it is held by its nonzeros,
STRUCTURED_SHARE = 0.5  # if they are at most this share of it
BANDED_COLUMNS = 2_000  # past which compiled loops give way to sparse products
ABSORBED_LEVELS = 200  # from which a factor is absorbed, by a Schur complement
ABSORBED_RANDOM_LEVELS = 30  # from which a random effect is absorbed,
ABSORBED_RANDOM_WORK = 1e7  # if its rows times its levels squared are this many
FORMED_ROWS = 64  # up to which an n-by-n operator is formed, in place of Lanczos
SPARSE_INPUT_CELLS = 100_000  # of a sparse X, up to which it is simply made dense
STORED_AXES_CELLS = 2**20  # up to which the Demmler-Reinsch basis is formed and kept
SET_BLOCK_ROWS = 100  # past which a set is deleted through its columns, not its rows
GROUP_GRAM_ROWS = 20_000  # from which large groups are deleted by their Gram matrices
GROUP_GRAMS = 500  # groups up to which those matrices give the degrees of freedom,
GROUP_GRAM_CELLS = 4e6  # if together they have at most this many cells
SWEPT_SETS = 10  # groups or points up to which a spline runs its filter for each
SWEPT_CELLS = 2e6  # rows times points, up to which it does so for a covariance
SWEPT_BLOCK_CELLS = 3e7  # rows times chosen rows, up to which it does so for H
SERIES_TERMS = 20  # up to which a power series gives the refits of an influence curve
SUBSAMPLE_ROWS = 1_000  # past which separation is first ruled out on a subsample

# Between running a spline's recursions in Python and compiled, which changes no digit.
# This work is in rough microseconds of Python, summed over the life of the process.

LOADED_WORK = 3e5  # of all recursions, from which those cached on disk are loaded
COMPILED_WORK = 1.5e6  # of one recursion, from which it is compiled

# Between searches for lam that refine a minimum of the same criterion. Where it has
# several, the longer search is likelier to find the least.

COARSE_GRID_ROWS = 20_000  # by which a spline's grid thins to one lam in each decade
LOCAL_SEARCH_WORK = 3e8  # of one solve, past which a single valley is descended

# Approximations. The result says when it used one.

APPROXIMATE_CV_ROWS = 20_000  # from which groups and windows choose lam approximately
FORMED_LEVELS = 600  # past which a variance component's test matches six cumulants
EXACT_DF_WORK = 2e10  # past which only some functions get Satterthwaite's df exactly
FORMED_SPLINE_ROWS = 1_000  # past which a spline's df are exact for its heaviest
PROBED_GROUPS = 40  # groups alone, and at most this many
SKETCH_POINTS = 100_000  # distinct points that a smooth keeps of data in partitions
CHECKED_ROWS = 4_000  # past which check() makes most tests on a sample

# Budgets of searches. The result claims only what was established within them.

SUMMARY_REFIT_WORK = 4e8  # to refit without each leading row of a likelihood
SUMMARY_RECHOOSE_WORK = 200_000  # to choose lam again without each row
WORST_SETS_REFIT_WORK = 4e8  # to refit a likelihood without every set
OVERTURN_SETS = 55_000_000  # that are tried one by one
OVERTURN_TEST_WORK = 3e9  # to search, and to prove, by t tests from the units' sums
OVERTURN_REFIT_WORK = 1e8  # to refit each step of one greedy order
OVERTURN_RESTART_WORK = 1.5e9  # to restart the greedy search
PAIR_BOUND_ROWS = 12_000  # up to which the proof by pairs of rows is tried
