"""Make up to 64 times as many SIFT rows: `grow_sift.py base.u8bin OUT.u8bin [TIMES]`. The default is 10 times.

A descriptor is a 4 x 4 grid of 8 gradient directions. Turning, mirroring or inverting its patch only permutes those
bins, so the first 16 parts hold the exact descriptors of the same patches, transformed. Later parts also turn the
gradients against the grid, as no photograph would, so fewer of their rows lie near a real query.
"""

import sys
from pathlib import Path

import numpy as np
from big_ann import read_vectors

MOST_PARTS = 64


def main(source: Path, out: Path, parts: int) -> None:
    if not 1 <= parts <= MOST_PARTS:
        sys.exit(f"TIMES is {parts}; choose from 1 to {MOST_PARTS}")
    base = read_vectors(source)
    with out.open("wb") as file:
        np.array([parts * len(base), 128], "<u4").tofile(file)
        for part in range(parts):
            turns, mirrored, inverted, twist = part % 4, part // 4 % 2, part // 8 % 2, part // 16
            bins = np.arange(128).reshape(4, 4, 8)
            if mirrored:
                bins = bins[::-1, :, -np.arange(8)]
            bins = np.roll(np.rot90(bins, turns), 2 * turns + 4 * inverted + twist, axis=2)
            np.take(base, bins.ravel(), axis=1).tofile(file)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]) if len(sys.argv) > 3 else 10)
