"""Make ten times as many SIFT rows: `grow_sift.py base.u8bin OUT.u8bin`.

A descriptor is a 4 x 4 grid of 8 gradient directions. Turning, mirroring or inverting its patch only
permutes those bins, so each tenth holds the exact descriptors of the same patches, transformed.
"""

import sys
from pathlib import Path

import numpy as np
from big_ann import read_vectors, write_vectors

PARTS = 10


def main(source: Path, out: Path) -> None:
    base = read_vectors(source)
    parts = []
    for part in range(PARTS):
        turns, mirrored, inverted = part % 4, part // 4 % 2, part // 8
        bins = np.arange(128).reshape(4, 4, 8)
        if mirrored:
            bins = bins[::-1, :, -np.arange(8)]
        bins = np.roll(np.rot90(bins, turns), 2 * turns + 4 * inverted, axis=2)
        parts.append(np.take(base, bins.ravel(), axis=1))
    write_vectors(out, np.vstack(parts))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
