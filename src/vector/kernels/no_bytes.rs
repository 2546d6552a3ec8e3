//! Stands in for `bytes.rs` on processors that it is not written for.

use super::{Measured, Simd};

#[derive(Default)]
pub(crate) struct ByteProducts;

impl ByteProducts {
    pub fn multiply(&mut self, _: Simd, _: [Measured<'_>; 2], _: &mut Vec<f32>) -> Option<&[f32]> {
        None
    }

    pub fn pairs(&mut self, _: Simd, _: Measured<'_>) -> Option<Pairs> {
        None
    }
}

pub(crate) enum Pairs {}

impl Pairs {
    pub fn multiply(&self, _: usize, _: &[u32], _: &mut Vec<f32>) {
        match *self {}
    }
}
