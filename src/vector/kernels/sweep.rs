//! The kernel that most of a query's time goes to: the rough sums of codes that lie one after another.

use std::marker::PhantomData;

use super::generic::{Kernel, Lanes, LineWeights};
use super::{CODE_ALIGNMENT, LINE, prefetch_streamed};

/// The bytes that are summed at once: four lines.
pub(super) const GROUP: usize = 4 * LINE;
/// How far ahead codes are prefetched.
const AHEAD: usize = 4096;

/// Up to 16 codes that have been swept. The arrays have padding after them.
pub(crate) struct Batch<'a> {
    /// The index of the first.
    pub first: usize,
    pub codes: &'a [u8],
    /// The last eight bytes of each.
    pub tails: &'a [u64; 16],
    /// For each, the sum of its fields times their weights.
    pub sums: &'a [i32; 16],
}

/// A way to do [`Lanes::line_dots`] on up to a [`GROUP`] of bytes. Those that are missing count as zero.
pub(super) trait GroupDots {
    /// # Safety
    /// The processor must have `L`'s instruction set, and any more that the implementor names.
    unsafe fn group_dots<L: Lanes>(weights: [&LineWeights; 4], bytes: &[u8]) -> [i32; 16];
}

pub(super) struct ByLanes;

impl GroupDots for ByLanes {
    #[inline(always)]
    unsafe fn group_dots<L: Lanes>(weights: [&LineWeights; 4], bytes: &[u8]) -> [i32; 16] {
        let mut padded;
        let lines = match bytes.first_chunk() {
            Some(lines) => lines,
            None => {
                padded = [0; GROUP];
                padded[..bytes.len()].copy_from_slice(bytes);
                &padded
            }
        };
        // SAFETY: the caller's promise.
        unsafe { L::line_dots(weights, lines) }
    }
}

pub(super) struct SweepCodes<'a, D, F> {
    pub dots: PhantomData<D>,
    pub weights: &'a [LineWeights],
    pub codes: &'a [u8],
    pub next: &'a [u8],
    pub sums: &'a mut Vec<[i32; 16]>,
    pub each: F,
}

impl<D: GroupDots, F: FnMut(Batch<'_>)> SweepCodes<'_, D, F> {
    /// Sixteen codes at a time, which are `pieces` groups.
    ///
    /// # Safety
    /// As for [`GroupDots`].
    #[inline(always)]
    unsafe fn in_pieces<L: Lanes>(self, pieces: usize) {
        let Self { weights, codes, next, sums, mut each, .. } = self;
        let weights = &weights[..pieces];
        let sums = &mut sums[..pieces];
        let code_bytes = pieces * CODE_ALIGNMENT;
        let mut next = next[..next.len().min(AHEAD)].chunks(GROUP);
        let mut tails = [0; 16];
        for (batch, batch_codes) in codes.chunks(pieces * GROUP).enumerate() {
            // First, so that these small stores are done by the time they are loaded as one.
            let tail_of = |code: &[u8]| u64::from_le_bytes(code.last_chunk().copied().unwrap_or_default());
            if batch_codes.len() == 16 * code_bytes {
                // A loop of a known length is unrolled.
                for (lane, tail) in tails.iter_mut().enumerate() {
                    *tail = tail_of(&batch_codes[..(lane + 1) * code_bytes]);
                }
            } else {
                tails
                    .iter_mut()
                    .zip(batch_codes.chunks_exact(code_bytes))
                    .for_each(|(tail, code)| *tail = tail_of(code));
            }
            for (group, sums) in sums.iter_mut().enumerate() {
                let Some(rest) = batch_codes.get(group * GROUP..).filter(|rest| !rest.is_empty()) else { break };
                match codes.get((batch * pieces + group) * GROUP + AHEAD..) {
                    Some(later) => prefetch_group(later),
                    None => prefetch_group(next.next().unwrap_or_default()),
                }
                let in_turn = [
                    &weights[4 * group % pieces],
                    &weights[(4 * group + 1) % pieces],
                    &weights[(4 * group + 2) % pieces],
                    &weights[(4 * group + 3) % pieces],
                ];
                // SAFETY: the caller's promise.
                *sums = unsafe { D::group_dots::<L>(in_turn, &rest[..rest.len().min(GROUP)]) };
            }
            let mut totals = [0; 16];
            for (total, sums) in totals.iter_mut().zip(sums.as_flattened().chunks_exact(pieces)) {
                *total = sums.iter().sum();
            }
            each(Batch { first: 16 * batch, codes: batch_codes, tails: &tails, sums: &totals });
        }
        next.for_each(prefetch_group);
    }
}

#[inline(always)]
fn prefetch_group(bytes: &[u8]) {
    if !bytes.is_empty() {
        (0..4).for_each(|line| prefetch_streamed(bytes.as_ptr().wrapping_add(line * LINE)));
    }
}

impl<D: GroupDots, F: FnMut(Batch<'_>)> Kernel for SweepCodes<'_, D, F> {
    type Output = ();

    #[inline(always)]
    unsafe fn run<L: Lanes>(self) {
        let pieces = self.weights.len();
        self.sums.resize(pieces, [0; 16]);
        // SAFETY: the caller's promise. Short codes get loops of their own, since overhead counts most there.
        unsafe {
            match pieces {
                2 => self.in_pieces::<L>(2),
                3 => self.in_pieces::<L>(3),
                6 => self.in_pieces::<L>(6),
                _ => self.in_pieces::<L>(pieces),
            }
        }
    }
}
