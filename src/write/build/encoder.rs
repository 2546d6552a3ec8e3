//! Making codes: of a cluster's centre relative to its group, and of a row relative to that code.

use zerocopy::IntoBytes;

use super::dense::{squared_norm, subtract};
use super::fields::{Grid, Rounded};
use crate::format::groups::{GroupHead, MAX_UNIT_POWER};
use crate::vector::codes::{Codebook, Lengths, Trailer};
use crate::vector::element::Element;
use crate::vector::kernels::Simd;

/// In a group's units: where an outlier is drawn in to. It is beyond any code, so its error says so.
const FARTHEST: f64 = 1e12;
/// A group is remote if it lies so many times its spread from the origin. A query's weights are rounded, so from
/// farther away they could not tell its rows apart.
const REMOTE: f64 = 4.0;
/// The relative error of a rotation in single precision.
const ROTATION_NOISE: f32 = 3e-7;
/// The most that a code's scale exceeds its residual's length: for a row, and for an entry. An entry is better off
/// near its centre than unbiased, since the rows' codes must make up for its error.
const MOST_STRETCH: f32 = 4.0;
const MOST_STRETCH_OF_AN_ENTRY: f32 = 1.2;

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
    direction: Vec<f32>,
    rounded: [Rounded; 2],
    /// What the last code stands for: along the axes, from its group's centre, in its unit.
    pub decoded: Vec<f32>,
}

pub(super) struct Encoder<'a> {
    pub book: &'a Codebook,
    grid: Grid,
    simd: Simd,
}

impl<'a> Encoder<'a> {
    pub fn new(book: &'a Codebook) -> Self {
        Self { book, grid: Grid::new(book), simd: Simd::best() }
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
        let Scratch { offset, residual, direction, rounded: [rounded, spare], decoded } = scratch;
        group.offset_of(subject.values, subject.scale, offset);
        residual.resize(offset.len(), 0.0);
        self.book.rotate(self.simd, offset, residual);
        subtract(residual, anchor);
        let length = self.simd.wide_norm(Element::F32, residual.as_bytes()).sqrt() as f32;
        let per_length = if length.is_normal() { length.recip() } else { 0.0 };
        direction.clear();
        direction.extend(residual.iter().map(|value| value * per_length));
        let alignment = self.grid.round(direction, rounded, spare);
        self.grid.write(rounded, code);

        // At this scale the error is at a right angle to the residual. Estimates then have no bias, however near
        // the query is to the row and however much of the row the fields leave out.
        let most_stretch = if anchor.is_empty() { MOST_STRETCH_OF_AN_ENTRY } else { MOST_STRETCH };
        let noise = ROTATION_NOISE * squared_norm(self.simd, offset).sqrt();
        let lengths = Lengths::of_scale((length / alignment.max(most_stretch.recip())).max(4.0 * noise));
        decoded.clear();
        decoded.extend(rounded.values.iter().map(|value| value * lengths.scale()));
        subtract(residual, decoded);
        decoded.iter_mut().zip(anchor).for_each(|(value, anchor)| *value += anchor);
        let squared_error = squared_norm(self.simd, residual);
        let lengths = lengths.with_error(squared_error.sqrt() + noise);

        // The code's own error lengthens every distance from it, so that is taken back.
        let mut norm = f64::from(squared_norm(self.simd, decoded) - squared_error);
        norm += 2.0 * f64::from(self.simd.dot(&group.from_pivot, &decoded[..group.from_pivot.len()]));
        if subject.scale == 0.0 {
            // Under cosine, this puts a zero vector at distance 1 from every query.
            norm += group.per_unit().powi(2);
        }
        let trailer = match norm.abs() <= f32::MAX.into() && lengths.error().is_finite() {
            true => Trailer { row: subject.row.into(), norm: (norm as f32).into(), lengths },
            false => Trailer { row: subject.row.into(), norm: 0.0.into(), lengths: lengths.with_error(f32::INFINITY) },
        };
        code[self.book.code_bytes - Trailer::BYTES..].copy_from_slice(trailer.as_bytes());
    }
}
