//! Estimating the codes of one group.
//!
//! With `g` the group's centre and `p` its pivot, `‖q − x‖² = ‖q − g‖² − 2 (q − p) · (x − g) + norm`. The first
//! term is exact, the last is in the code, and the second is a dot product with the entry and one with the code.
//! The pivot is the origin, so that groups share their weights, unless the group is remote. Then it is `g`, and
//! every term is as small as the group is.

use super::tail::{Parts, TailReader};
use super::weights::{Rounding, Weights};
use super::{Bounds, Estimate, Sink};
use crate::format::address::LocalRow;
use crate::vector::codes::Trailer;
use crate::vector::kernels::{Batch, Simd};
use crate::vector::metric::{Metric, Probe};

/// The relative errors of a stored norm, and of a sum in double precision.
const NORM_NOISE: f32 = 2e-7;
const SUM_NOISE: f64 = 1e-15;

/// How a distance depends on a vector, and so on its code's error.
#[derive(Clone, Copy, Default)]
pub(super) struct Shape {
    /// The weight of the squared distance between the query and the vector: zero for an inner product.
    pub curvature: f64,
    /// For an inner product, the deviation that an error of length 1 causes.
    flat_sensitivity: f64,
    /// The same for a squared distance, over the root of that distance.
    curved_sensitivity: f64,
    /// The deviation, for a squared error of 1, of an estimate near zero. The distance may be a little more.
    least_sensitivity: f64,
}

impl Shape {
    /// An error points anywhere, so only `1 / √dim` of it lies along the way to the query.
    pub fn of(probe: &Probe<'_>) -> Self {
        let dim = probe.values.len() as f64;
        let (curvature, flat) = match probe.metric {
            Metric::L2 => (1.0, 0.0),
            // Between unit vectors, one minus the cosine is half the squared distance.
            Metric::Cosine => (0.5, 0.0),
            Metric::InnerProduct => (0.0, probe.length),
        };
        Self {
            curvature,
            flat_sensitivity: flat / dim.sqrt(),
            curved_sensitivity: 2.0 * (curvature / dim).sqrt(),
            least_sensitivity: curvature * (4.0 / dim).min(0.5),
        }
    }

    #[inline(always)]
    fn sensitivity(self, distance: f64) -> f64 {
        self.flat_sensitivity + self.curved_sensitivity * distance.clamp(0.0, f64::MAX).sqrt()
    }
}

/// The part of an estimate that a cluster's codes share.
#[derive(Clone, Copy)]
pub(super) struct Anchor {
    value: f64,
    noise: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    /// Of the function's gradient at the pivot.
    pub weights: &'a Weights,
    pub shape: Shape,
    /// The function's value at the centre.
    pub at_centre: f64,
    pub unit: f64,
}

/// Codes that lie together, and that share an anchor.
pub(super) struct Run<'a> {
    pub codes: &'a [u8],
    /// What will be swept soon.
    pub next: &'a [u8],
    pub code_bytes: usize,
    pub scratch: &'a mut Vec<[i32; 16]>,
}

/// What turns a code's sum and parts into its estimate less the anchor, in single precision. Values are in
/// multiples of `size`, so that none overflows or vanishes.
#[derive(Clone, Copy)]
struct Terms {
    size: f64,
    per_size: f64,
    middle: f32,
    of_sum: f32,
    of_term: f32,
    of_norm: f32,
    of_squared_error: f32,
    /// The deviation that rounding adds to a code of scale 1.
    rounding: f32,
}

impl Terms {
    #[inline(always)]
    fn value(&self, parts: Parts, sum: i32) -> f32 {
        (sum as f32 - self.middle) * self.of_sum * parts.scale + self.of_norm * parts.norm + self.of_term * parts.term
    }

    /// `of_error` is the sensitivity in these terms.
    #[inline(always)]
    fn deviation(&self, parts: Parts, of_error: f32) -> f32 {
        let of_code = parts.error * (of_error + parts.error * self.of_squared_error);
        of_code + self.rounding * parts.scale + NORM_NOISE * self.of_norm * parts.norm.abs()
    }
}

impl Frame<'_> {
    /// For codes that are relative to the group's centre itself.
    #[inline]
    pub fn centre(&self) -> Anchor {
        Anchor { value: self.at_centre, noise: SUM_NOISE * self.at_centre.abs() }
    }

    /// For the codes of the cluster that has this entry.
    #[inline]
    pub fn anchor(&self, simd: Simd, entry: &[u8]) -> Anchor {
        let scale = self.unit * f64::from(Trailer::of(entry).lengths.scale());
        let centre = self.centre();
        Anchor {
            value: centre.value + scale * self.weights.fine.dot(self.weights.fine_sum(simd, entry)),
            noise: centre.noise + scale * self.weights.fine.noise,
        }
    }

    #[inline(always)]
    fn norm_weight(&self) -> f64 {
        self.shape.curvature * self.unit * self.unit
    }

    #[inline(always)]
    fn estimate_from(&self, anchor: Anchor, parts: Parts, rounding: Rounding, sum: i32) -> Estimate {
        let scale = self.unit * f64::from(parts.scale);
        let norm = self.norm_weight() * f64::from(parts.norm);
        let value = anchor.value + (f64::from(parts.term) + norm + scale * rounding.dot(sum));
        let error = if parts.error.is_finite() { self.unit * f64::from(parts.error) } else { UNKNOWN_ERROR };
        let of_code = error * (self.shape.sensitivity(value) + error * self.shape.least_sensitivity);
        let noise = anchor.noise + scale * rounding.noise + f64::from(NORM_NOISE) * norm.abs();
        Estimate { value, deviation: of_code + noise }
    }

    #[inline]
    pub fn estimate(&self, simd: Simd, anchor: Anchor, reader: impl TailReader, code: &[u8]) -> Estimate {
        self.estimate_from(anchor, reader.parts_of(code), self.weights.fine, self.weights.fine_sum(simd, code))
    }

    #[inline(always)]
    fn rough_terms(&self) -> Terms {
        let Rounding { step, middle, noise } = self.weights.rough;
        let size = (self.unit * step).max(self.norm_weight());
        let per_size = size.recip();
        Terms {
            size,
            per_size,
            middle: middle as f32,
            of_sum: (self.unit * step * per_size) as f32,
            of_term: per_size.min(f32::MAX.into()) as f32,
            of_norm: (self.norm_weight() * per_size) as f32,
            of_squared_error: (self.shape.least_sensitivity * self.unit * self.unit * per_size) as f32,
            rounding: (self.unit * noise * per_size) as f32,
        }
    }

    /// Hands `each` the rough estimates of 16 codes at a time, with the first one's index and some padding.
    #[inline]
    pub fn sweep_all(&self, simd: Simd, reader: impl TailReader, run: Run<'_>, mut each: impl FnMut(usize, [f64; 16])) {
        let terms = self.rough_terms();
        let at_centre = self.at_centre;
        self.weights.sweep(
            simd,
            [run.codes, run.next],
            run.scratch,
            #[inline(always)]
            move |Batch { first, tails, sums, .. }| {
                let mut values = [0.0; 16];
                for lane in 0..16 {
                    values[lane] =
                        at_centre + terms.size * f64::from(terms.value(reader.parts(tails[lane]), sums[lane]));
                }
                each(first, values);
            },
        );
    }

    /// Shows `sink` the rough estimates of those codes that are within its bounds, as the positions from `first` on.
    #[inline]
    pub fn sweep(
        &self,
        simd: Simd,
        anchor: Anchor,
        reader: impl TailReader,
        first: u32,
        run: Run<'_>,
        sink: &mut impl Sink,
    ) {
        let Run { codes, next, code_bytes, scratch } = run;
        let terms = self.rough_terms();
        let mut gate = Gate::new(self, anchor, &terms, sink.bounds());
        self.weights.sweep(
            simd,
            [codes, next],
            scratch,
            #[inline(always)]
            move |Batch { first: index, codes, tails, sums }| {
                // A loop of its own, so that the arithmetic is done on whole registers.
                let mut are_near = [false; 16];
                for lane in 0..16 {
                    are_near[lane] = gate.admits(&terms, reader.parts(tails[lane]), sums[lane]);
                }
                let mut near = u128::from_le_bytes(are_near.map(u8::from));
                if near == 0 {
                    return;
                }
                while near != 0 {
                    let lane = near.trailing_zeros() as usize / 8;
                    near &= near - 1;
                    let Some(code) = codes.get(lane * code_bytes..(lane + 1) * code_bytes) else { break };
                    let estimate =
                        self.estimate_from(anchor, reader.parts(tails[lane]), self.weights.rough, sums[lane]);
                    if sink.bounds().admit(estimate) {
                        sink.offer(first + (index + lane) as u32, LocalRow(Trailer::of(code).row.get()), estimate);
                    }
                }
                gate = Gate::new(self, anchor, &terms, sink.bounds());
            },
        );
    }
}

/// The length of the error of a code that tells nothing: beyond any distance, and still finite when squared.
const UNKNOWN_ERROR: f64 = 1e100;

/// [`Bounds`] in the [`Terms`] of one run.
#[derive(Clone, Copy)]
struct Gate {
    value: f32,
    reach: f32,
    deviations: f32,
    of_error: f32,
}

impl Gate {
    #[inline(always)]
    fn new(frame: &Frame<'_>, anchor: Anchor, terms: &Terms, bounds: Bounds) -> Self {
        let of_error = frame.shape.sensitivity(bounds.reach) * frame.unit * terms.per_size;
        Self {
            value: ((bounds.value - anchor.value) * terms.per_size) as f32,
            reach: ((bounds.reach + bounds.deviations * anchor.noise - anchor.value) * terms.per_size) as f32,
            deviations: bounds.deviations as f32,
            of_error: of_error as f32,
        }
    }

    /// An unknown error may make the deviation NaN, which is let through.
    #[inline(always)]
    fn admits(&self, terms: &Terms, parts: Parts, sum: i32) -> bool {
        let value = terms.value(parts, sum);
        let is_beyond_reach = value - self.deviations * terms.deviation(parts, self.of_error) > self.reach;
        (value <= self.value) | !is_beyond_reach
    }
}
