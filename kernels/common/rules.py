"""The constants of the algorithms that are written both in torch and in Triton."""

# Stands for an infinite penalty: nothing reaches it, yet 0 times it is 0 and float32 has room.
FORCED_ZERO = 1e18

# Certificates. The first three multiply the type's epsilon.
ROUNDING = 4  # The allowance for rounding, per unit of tr Θ.
UNBOUNDED = 16  # How near zero tr(SΘ) + ΣΛ∘|Θ| must be, per variable and unit of max Θᵢᵢ.
SINGULAR = 1000  # A smaller pivot may be positive only by luck of rounding.
RUNAWAY = 1e5  # Of ΘᵢᵢSᵢᵢ: the others explain variable i to one part in this many.

# When to certify, and when to give up.
LOOKAHEAD = 2.0  # The ratio of gap to estimate varies, so aim a little early.
FIRST_RATIO = 0.03  # The first certificate comes well before the target, to learn that ratio.
MAX_UNCERTIFIED = 50
MAX_IDLE = 40  # This many iterations with no gain of any kind mean that rounding has the last word.
# With a solver to fall back on, a problem leaves if this many iterations do not cut its estimate
# tenfold.
PATIENCE = {"pista": 4, "obn": 4, "gista": 8, "alm": 8, "glasso": 12, "dual_gradient": 100}

# pISTA and OBN keep their papers' pace only with steps of 1/4 or more. A step this short means that
# a few strong factors cap it, and will go on doing so.
SHORT_STEP = 1 / 8

PISTA_HALVINGS = 14  # The steps 1, 1/2, … that are not below the paper's limit of 1e-4.
PISTA_SAFE_HALVINGS = 4

GISTA_ATTEMPTS = 50
GISTA_MAX_STEP = 1e12

DUAL_ATTEMPTS = 40
DUAL_MEMORY = 10  # A step must improve on the worst of this many values.
DUAL_SUFFICIENT = 1e-4
DUAL_MIN_STEP = 1e-10
DUAL_MAX_STEP = 1e6
# μ falls when the entries that should be zero have this square norm per variable.
DUAL_CENTRED = 0.1

FEWEST_PANELS, MOST_PANELS = 2, 8  # Into which the sweeps deal the columns. Powers of two.

# The backward pass. Its error is measured in the Hessian's norm. With t for the largest ΘᵢᵢWᵢᵢ, a
# gradient in the samples behind S can be about t² times as far off, since it nearly cancels. So the
# aim is at most CONDITIONED / t², down to FINEST_AIM. backward.h has the same three constants.
CONDITIONED = 5e-3
FINEST_AIM = 1e-7
ACCEPTED = 10  # An answer stands if its measured error is at most this many times the aim.
# Newton's steps, which decide the weak edges.
SETTLE_ROUNDS = 8
SETTLE_RTOL = 0.01
SETTLE_STEPS = 200

# For the group link's proximal step, which seldom takes more than five. kNewtonSteps in links.h.
NEWTON_STEPS = 50
