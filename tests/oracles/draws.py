"""The uniform draws of a replicate, one at a time, from the generator run by Python itself."""

import numpy as np

from jaxvol.draws.rows import philox


def key_of(*entropy, stream=()):
    return int(np.random.PCG64(np.random.SeedSequence(*entropy, spawn_key=stream)).random_raw())


def uniforms(key, number, length, column=0):
    drawn = []
    for step in range(length):
        philox(key, number, step // 2, column, words := [0] * 4)
        high, low = words[2:] if step % 2 else words[:2]
        drawn.append(((high * 2**32 + low) // 2**12 + 0.5) / 2**52)
    return np.array(drawn)
