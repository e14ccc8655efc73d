"""Which pairs of scans are compared."""

import numpy as np

# Pairs are listed by this many partners at a time, so that a batch of them involves few scans.
_PARTNERS = 24
# Keeps these draws apart from those of the shuffles, which share the seed.
_STREAM = 2**32


def all_pairs_count(n_scans: int) -> int:
    return n_scans * (n_scans - 1) // 2


def choose_pairs(n_scans: int, count: int, seed: int) -> np.ndarray:
    """Choose (pairs, 2) distinct pairs, in which each scan appears equally often, give or take one.

    The scans are seated at a round table in random order, and each is paired with its nearest
    neighbours. Every pair is as likely as any other. If all are wanted, the seed has no effect.
    """
    if count >= all_pairs_count(n_scans):
        count, seats = all_pairs_count(n_scans), np.arange(n_scans)
    else:
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
        seats = random.permutation(n_scans)
    rounds, rest = divmod(count, n_scans)
    # A part round must give no scan two more pairs before every scan has one more.
    if n_scans == 2 * rounds + 2:
        steps, extra_step, extra = np.arange(1, rounds + 1), rounds + 1, np.arange(rest)
    else:
        steps, extra_step = np.arange(1, rounds + 1) + bool(rest), 1
        extra = np.r_[0:n_scans:2, 1:n_scans:2][:rest]
    anchor = np.concatenate([np.tile(np.arange(n_scans), rounds), extra])
    step = np.concatenate([np.repeat(steps, n_scans), np.full(rest, extra_step)])
    order = np.lexsort((step, anchor, (step - 1) // _PARTNERS))
    return seats[np.column_stack([anchor, (anchor + step) % n_scans])[order]]
