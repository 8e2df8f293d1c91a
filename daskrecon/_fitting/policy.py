"""The constants that decide a model's structure, each with its reason."""

import numpy as np

# Validation

#: The rows are cut into between so many folds, aiming at so many rows in each. Leaving out a tenth
#: costs a candidate little accuracy, and a thousand rows measure an RMSE to about 2%.
FOLDS, VALIDATION_ROWS = (5, 10), 1000
#: Further folds are fitted until so many rows validate, which measures an RMSE to about 4%.
FEWEST_VALIDATION_ROWS = 300
#: With fewer distinct rows than this, a fifth of them matters to tuning, and tuning is quick. The
#: chosen candidates are then tuned again on all rows.
FEW_ROWS = 1500
#: Where blocks or groups are held out together, further folds are fitted until so many validate.
FEWEST_VALIDATION_GROUPS = 20
#: By default Blocks cuts space into so many, of which about fifty are scored. With few rows they
#: are fewer, so that each has about so many rows.
BLOCKS, ROWS_PER_BLOCK = 256, 10
#: The rows from which a holdout's share and a row's usual noise are told, to within a percent.
PREVIEW_ROWS = 50_000
#: With fewer distinct rows than this, no fold leaves enough to fit.
FEWEST_TO_VALIDATE = 10
#: The bounds on how a fit's own estimate may change its error from a fold's rows to all rows. A
#: quarter more rows can divide a smooth function's error by three, and should not raise it.
LEARNING = (0.3, 1.1)

# Selection

#: A candidate stays if it lowers the validation loss by this many standard errors.
EVIDENCE = 1.0
#: With few rows, Newton's method offers about four flexible candidates, each of which can fit noise
#: badly. One of four passes this test by chance about as seldom as a single one passes the other.
EVIDENCE_AMONG_SEVERAL = 2.0
#: By so many it is far better. Short of that, an average of the two is the safer model.
DECISIVE = 3.0
#: Patches are tried if neighbouring rows share their residuals by this many standard errors. A gain
#: of 1% in squared error shows as about four, among 2,000 validation rows.
EVIDENCE_OF_SIGNAL = 2.0
#: The weights at which a candidate is averaged with the model so far. Finer steps would follow the
#: validation rows' noise, and keep more terms.
SHARES = (0.25, 0.5, 0.75, 1.0)
#: A term of less weight than this changes too little to be worth its cost.
LEAST_WEIGHT = 0.1
#: Knots with more coordinates than this for each row follow the noise, and end in one of many
#: local optima. Up to so many tunings are then averaged.
UNSTEADY, MOST_TUNINGS = 0.05, 5
#: They may take about ten seconds: so many rows × knots × columns, with the kernel's profile
#: counted as so many columns.
TUNINGS_WORK, KERNEL_WORK = 1e8, 50
#: Up to this many targets are fitted apart. More are first joined into so many groups.
MOST_GROUPS = 8

# Additive terms

#: A weak effect shows only in many rows, and a row costs curves little. So the sample has up to
#: this many rows, and this many values in all.
ADDITIVE_ROWS, ADDITIVE_VALUES = 200_000, 8_000_000
#: The steps of Newton's method that curves alone take, before pairs are looked for.
NEWTON_STEPS = 2
#: The rounds in which pairs are screened. A later one finds those that stronger ones had hidden.
PAIR_ROUNDS = 3

# The global basis

#: m="auto" starts with at most this many knots. Sizes up to here cost little, and precede patches.
FIRST_KNOTS = 40
#: A basis that is the best model alone doubles up to here first, since patches will build on it.
UNDER_PATCHES_IF_BEST = 60
#: Doubling ends after so many in a row that do not pay, if there can be no patches. One can be a
#: plateau: a structure such as a daily cycle gives nothing until there are knots enough for it.
PATIENCE = 2
#: A global basis costs m² a row and m³ to solve. Who names a kernel wants it for longer.
MOST_GLOBAL, MOST_GLOBAL_OF_GIVEN_KERNEL = 2000, 5000
#: Newton's method holds a Gram matrix for each column of η, with at most so many entries in all.
MOST_GRAM_ENTRIES = 700_000

# The local level

#: One Cholesky factor of this size takes about a second, so up to here the process is exact.
MOST_IN_ONE_PATCH = 3000
#: With fewer distinct rows than this, the exact process leaves a Gaussian basis nothing to add.
FEWEST_FOR_BASIS = 1000
#: Patches need this many knots to be better than a global basis of as many.
FEWEST_LOCAL = 200
#: The global knots under patches whose number the user gave.
UNDER_PATCHES = 80
#: With up to this many inputs the data is a field, in which users predict inside gaps. Knots that
#: span up to three dimensions, as layers and tracks do, get a field's patches too.
FIELD_INPUTS, FIELD_DIMENSION = 3, 3.25
#: With up to this many a field is a map, which has one anisotropy at all scales. A third input is
#: often time, in which terrain and weather have very different ranges.
MAP_INPUTS = 2
#: A field has gaps if this share of its extent is far from every row, which chance does not give.
IN_GAPS = 0.02
#: The knots in a patch, and the share of them that are far ones. In a field near knots screen off
#: the rest, except across a gap. Among more inputs, many knots are near.
FIELD_PATCH, TABLE_PATCH = (480, 0.25), (1000, 0.08)
#: So few local knots cost too little to be worth thinning, or to reject by a trial alone.
FEW_LOCAL = 50_000
#: The search for their number starts at this many, which a few cores solve in under a minute.
FIRST_LOCAL = 1 << 21
#: They are halved while the squared error in f grows by less than the first share, and doubled
#: while it is above that of a knot at every row by more than the second.
HARMLESS_THINNING, HARMFUL_THINNING = 0.05, 0.1
#: The prior and the density are learned on a pilot: so many knots, in so many places. A place is
#: then far wider than the neighbourhoods in it, even after the most halvings that a pilot tries.
PILOT_KNOTS, PILOT_PLACES, MOST_HALVINGS = 1 << 17, 16, 4


def most_features(columns: int) -> int:
    """The limit for a term that Newton's method fits, or for curves and pairs."""
    return int((MOST_GRAM_ENTRIES / columns) ** 0.5)


def most_global_knots(rows: int) -> int:
    """The default limit for m="auto". It falls from 2,000 to 1,000 as passes become long."""
    return round(float(np.clip(MOST_GLOBAL * (5e5 / rows) ** 0.5, 1000, MOST_GLOBAL)))
