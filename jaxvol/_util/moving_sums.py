"""Sums along one series, as loops that `jaxvol_kernels.compiled` can compile."""

from jaxvol._util.typing import Floats


def moving_sums(values: Floats, count: int, width: int, scale: float, sums: Floats) -> None:
    """Set each of `count` sums to `scale` times that of the last `width` values, or all so far.

    A window is the tail of one block and the head of the next (van Herk 1992). Nothing is
    subtracted, so a huge value leaves no rounding error behind when it drops out.
    """
    head = 0.0
    for end in range(min(width, count)):
        head += values[end]
        sums[end] = scale * head
    for block in range(1, count):
        start = block * width
        if start >= count:
            break
        tail, head, size = 0.0, 0.0, min(width, count - start)
        for back in range(width - size):
            tail += values[start - 1 - back]
        for back in range(width - size, width):
            sums[start + width - 1 - back] = tail
            tail += values[start - 1 - back]
        for end in range(start, start + size):
            head += values[end]
            sums[end] = scale * (sums[end] + head)


def cross_product(a: Floats, b: Floats, start: int, stop: int) -> float:
    """Return the sum of `a[t] * b[t]` for t from `start` up to `stop`."""
    # Four totals, so that no addition waits for the one before.
    first, second, third, fourth = 0.0, 0.0, 0.0, 0.0
    t, whole = start, stop - (stop - start) % 4
    for _ in range(start, stop):
        if t >= whole:
            break
        first += a[t] * b[t]
        second += a[t + 1] * b[t + 1]
        third += a[t + 2] * b[t + 2]
        fourth += a[t + 3] * b[t + 3]
        t += 4
    for rest in range(t, stop):
        first += a[rest] * b[rest]
    return (first + second) + (third + fourth)


def gram(columns: Floats, start: int, stop: int, products: Floats) -> None:
    """Find the `cross_product` of every two columns, which are the rows of the array."""
    done = 0
    if len(columns) >= 4:
        _gram_of_four(columns, start, stop, products)
        done = 4
    for i in range(len(columns)):
        for j in range(i + 1):
            if i >= done:
                products[i, j] = cross_product(columns[i], columns[j], start, stop)
            products[j, i] = products[i, j]


def _gram_of_four(columns: Floats, start: int, stop: int, products: Floats) -> None:
    """Fill the lower triangle in one pass: ten totals fit in registers, and share four loads."""
    aa, ba, bb, ca, cb, cc, da, db, dc, dd = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for t in range(start, stop):
        a, b, c, d = columns[0, t], columns[1, t], columns[2, t], columns[3, t]
        aa, ba, bb = aa + a * a, ba + b * a, bb + b * b
        ca, cb, cc = ca + c * a, cb + c * b, cc + c * c
        da, db, dc, dd = da + d * a, db + d * b, dc + d * c, dd + d * d
    products[0, 0], products[1, 0], products[1, 1] = aa, ba, bb
    products[2, 0], products[2, 1], products[2, 2] = ca, cb, cc
    products[3, 0], products[3, 1], products[3, 2], products[3, 3] = da, db, dc, dd
