//! The groups in RAM: the exact centres that codes are relative to.

use std::ops::Index;

use zerocopy::FromBytes;

use crate::base::error::Result;
use crate::base::number::number_type;
use crate::format::graph::GraphLayout;
use crate::format::groups::{GroupHead, MAX_UNIT_POWER};
use crate::format::sector::Seal;
use crate::vector::codes::{Codebook, are_finite, floats};

number_type! {
    /// A group's place in its segment.
    GroupId
}

pub(crate) struct Group {
    pub first_position: u32,
    /// What the lengths in its codes are multiples of.
    pub unit: f64,
    /// See [`GroupHead::is_remote`].
    pub is_remote: bool,
}

#[derive(Default)]
pub(crate) struct Groups {
    all: Vec<Group>,
    /// One after another.
    centres: Vec<f32>,
    dim: usize,
}

impl Groups {
    pub fn new(layout: &GraphLayout, seal: &Seal, book: &Codebook, stored: &[u8]) -> Result<Self> {
        let dim = layout.dim;
        // Codes of format version 1 are all relative to the origin, as if in one group.
        if layout.is_version_1() {
            let all = vec![Group { first_position: 0, unit: 1.0, is_remote: false }];
            return Ok(Self { all, centres: book.origin.clone(), dim });
        }
        let mut groups = Self { all: Vec::new(), centres: Vec::new(), dim };
        for (number, record) in (0..).zip(stored.chunks(layout.groups.record_bytes)) {
            let impossible = || seal.corrupt(layout.groups.sector_of(number), "a group holds an impossible value");
            groups.push(record).ok_or_else(impossible)?;
        }
        Ok(groups)
    }

    fn push(&mut self, record: &[u8]) -> Option<()> {
        let (head, centre) = GroupHead::read_from_prefix(record).ok()?;
        let power = Some(head.unit_power.get()).filter(|power| (-MAX_UNIT_POWER..=MAX_UNIT_POWER).contains(power))?;
        self.centres.extend(Some(floats(centre)).filter(|centre| are_finite(centre))?);
        let first_position = head.first_position.get();
        self.all.push(Group { first_position, unit: 2f64.powi(power.into()), is_remote: head.is_remote != 0 });
        Some(())
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Group> {
        self.all.iter()
    }

    pub fn centres(&self) -> std::slice::Chunks<'_, f32> {
        self.centres.chunks(self.dim)
    }

    pub fn centre(&self, group: GroupId) -> &[f32] {
        &self.centres[group.0 as usize * self.dim..][..self.dim]
    }
}

impl Index<GroupId> for Groups {
    type Output = Group;

    fn index(&self, group: GroupId) -> &Group {
        &self.all[group.0 as usize]
    }
}
