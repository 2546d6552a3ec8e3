//! Making codes: of a cluster's centre relative to its group, and of a row relative to that code.

use zerocopy::IntoBytes;

use super::codebook::{STEPS, unbiased_step};
use super::dense::{squared_norm, subtract};
use crate::format::groups::{GroupHead, MAX_UNIT_POWER};
use crate::vector::codes::{Codebook, FIELD_MIDDLE, Length, Trailer};
use crate::vector::element::Element;
use crate::vector::kernels::Simd;

/// In a group's units: where an outlier is drawn in to. It is beyond any code, so its error says so.
const FARTHEST: f64 = 1e12;
/// A group is remote if it lies so many times its spread from the origin. A query's weights are rounded, so from
/// farther away they could not tell its rows apart.
const REMOTE: f64 = 4.0;
/// The relative error of a rotation in single precision.
const ROTATION_NOISE: f32 = 3e-7;

/// An axis that has fields. They follow one another, least significant first.
struct CodedAxis {
    axis: usize,
    first_field: usize,
    levels: f32,
    rounding_step: f32,
    step: f32,
}

/// The exact centre of some neighbouring clusters, and their unit of length.
pub(super) struct GroupCentre {
    centre: Vec<f32>,
    unit_power: i16,
    /// The centre less the pivot: along the axes, in the group's unit. Empty for a remote group.
    from_pivot: Vec<f32>,
}

impl GroupCentre {
    /// `spread` is the typical distance of its rows from the centre.
    pub fn new(book: &Codebook, centre: Vec<f32>, spread: f64) -> Self {
        // If they all lie at the centre, any unit will do, and the least claims the least error.
        let unit_power = (spread.log2().round() as i16).clamp(-MAX_UNIT_POWER, MAX_UNIT_POWER);
        let mut group = Self { centre, unit_power, from_pivot: Vec::new() };
        let simd = Simd::best();
        if simd.wide_l2(&book.origin, Element::F32, group.centre.as_bytes()).sqrt() <= REMOTE * spread {
            let mut to_origin = Vec::new();
            group.offset_of(&book.origin, 1.0, &mut to_origin);
            group.from_pivot.resize(to_origin.len(), 0.0);
            book.rotate(simd, &to_origin, &mut group.from_pivot);
            group.from_pivot.iter_mut().for_each(|value| *value = -*value);
        }
        group
    }

    pub fn record(&self, first_position: u32) -> Vec<u8> {
        let head = GroupHead {
            first_position: first_position.into(),
            unit_power: self.unit_power.into(),
            is_remote: self.from_pivot.is_empty().into(),
            reserved: 0,
        };
        [head.as_bytes(), self.centre.as_bytes()].concat()
    }

    fn per_unit(&self) -> f64 {
        2f64.powi((-self.unit_power).into())
    }

    /// Replaces `offset` with `scale × values` less the centre, in the group's unit.
    fn offset_of(&self, values: &[f32], scale: f64, offset: &mut Vec<f32>) {
        let per_unit = self.per_unit();
        let in_units = |(&value, &centre): (&f32, &f32)| {
            ((f64::from(value) * scale - f64::from(centre)) * per_unit).clamp(-FARTHEST, FARTHEST) as f32
        };
        offset.clear();
        offset.extend(values.iter().zip(&self.centre).map(in_units));
    }
}

/// A vector to encode: `scale × values`.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub row: u32,
    pub values: &'a [f32],
    pub scale: f64,
}

/// A thread's memory for encoding.
#[derive(Default)]
pub(super) struct Scratch {
    offset: Vec<f32>,
    residual: Vec<f32>,
    /// What the last code stands for: along the axes, from its group's centre, in its unit.
    pub decoded: Vec<f32>,
}

pub(super) struct Encoder<'a> {
    pub book: &'a Codebook,
    coded_axes: Vec<CodedAxis>,
    simd: Simd,
}

impl<'a> Encoder<'a> {
    pub fn new(book: &'a Codebook) -> Self {
        let fields: Vec<usize> = (0..book.field_steps.len()).filter(|&field| book.field_steps[field] > 0.0).collect();
        let coded = |fields: &[usize]| {
            let step = book.field_steps[fields[0]];
            CodedAxis {
                axis: book.field_axes[fields[0]] as usize,
                first_field: fields[0],
                levels: (1 << (2 * fields.len())) as f32,
                rounding_step: step / unbiased_step(fields.len()) * STEPS[fields.len()],
                step,
            }
        };
        let coded_axes = fields.chunk_by(|&a, &b| book.field_axes[a] == book.field_axes[b]).map(coded).collect();
        Self { book, coded_axes, simd: Simd::best() }
    }

    /// Fills `code`, which is zero. `anchor` is the [`Scratch::decoded`] of the row's entry, or empty for an entry.
    pub fn encode(
        &self,
        group: &GroupCentre,
        anchor: &[f32],
        subject: Subject<'_>,
        scratch: &mut Scratch,
        code: &mut [u8],
    ) {
        let Scratch { offset, residual, decoded } = scratch;
        group.offset_of(subject.values, subject.scale, offset);
        residual.resize(offset.len(), 0.0);
        self.book.rotate(self.simd, offset, residual);
        subtract(residual, anchor);
        decoded.clear();
        decoded.extend(anchor);
        decoded.resize(offset.len(), 0.0);

        let scale = Length::nearest(squared_norm(self.simd, residual).sqrt());
        self.fill_fields(scale.get(), residual, decoded, code);
        let squared_error = squared_norm(self.simd, residual);
        let mut error = squared_error.sqrt() + ROTATION_NOISE * squared_norm(self.simd, offset).sqrt();
        // The code's own error lengthens every distance from it, and about half of that can be taken back.
        let mut norm = f64::from(squared_norm(self.simd, decoded) - squared_error / 2.0);
        norm += 2.0 * f64::from(self.simd.dot(&group.from_pivot, &decoded[..group.from_pivot.len()]));
        if subject.scale == 0.0 {
            // Under cosine, this puts a zero vector at distance 1 from every query.
            norm += group.per_unit().powi(2);
        }
        if norm > f32::MAX.into() || scale == Length::MAX {
            norm = 0.0;
            error = f32::INFINITY;
        }
        let trailer =
            Trailer { row: subject.row.into(), norm: (norm as f32).into(), error: Length::nearest(error), scale };
        code[self.book.code_bytes - Trailer::BYTES..].copy_from_slice(trailer.as_bytes());
    }

    /// Moves what the fields can hold of `residual` over to `decoded`.
    fn fill_fields(&self, scale: f32, residual: &mut [f32], decoded: &mut [f32], code: &mut [u8]) {
        for coded in &self.coded_axes {
            let steps = residual[coded.axis] / (coded.rounding_step * scale);
            let level = (steps + coded.levels / 2.0).min(coded.levels - 1.0) as u16;
            let value = coded.step * scale * (f32::from(level) - (coded.levels - 1.0) / 3.0 * FIELD_MIDDLE);
            decoded[coded.axis] += value;
            residual[coded.axis] -= value;
            let [low, high] = (level << (coded.first_field % 4 * 2)).to_le_bytes();
            code[coded.first_field / 4] |= low;
            code[coded.first_field / 4 + 1] |= high;
        }
    }
}
