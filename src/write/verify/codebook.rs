//! Checking that the codebook is one that a build could make, and that codes decode to their rows with it.

use super::Checker;
use crate::base::error::Result;
use crate::format::address::Position;
use crate::search::audit::Auditor;
use crate::segment::graph::Graph;
use crate::vector::codes::{Codebook, are_finite, spans};
use crate::vector::kernels::Simd;

/// The rows whose codes are decoded: evenly spaced ones, and the first of each group.
const AUDITED: u32 = 256;
/// How far a product of two axes may be from 0 or 1.
const SKEW: f32 = 1e-3;

fn has_orthonormal_axes(book: &Codebook) -> bool {
    let mut axes = &book.axes[..];
    spans(book.dim()).all(|span| {
        let rows = axes.split_off(..span.len().pow(2)).unwrap_or_default().chunks(span.len()).enumerate();
        rows.clone().all(|(number, row)| {
            let is_right = |(other_number, other)| {
                (Simd::best().dot(row, other) - f32::from(other_number == number)).abs() <= SKEW
            };
            rows.clone().skip(number).all(is_right)
        })
    })
}

impl Checker<'_> {
    pub(super) async fn codebook(&mut self, graph: &Graph) -> Result<()> {
        let layout = &graph.layout;
        let book = &graph.codebook;
        if !has_orthonormal_axes(book) || book.field_steps.iter().any(|&step| step < 0.0) {
            return Err(graph.seal.corrupt(layout.codebook.first_sector, "the codebook holds an impossible value"));
        }
        if graph.projection.as_ref().is_some_and(|projection| !are_finite(&projection.axes)) {
            return Err(graph.seal.corrupt(layout.projection.first_sector, "the projection is not finite"));
        }
        let spaced = (0..layout.rows).step_by(layout.rows.div_ceil(AUDITED).max(1) as usize);
        let firsts = graph.groups.iter().map(|group| group.first_position).filter(|&first| first < layout.rows);
        let mut auditor = Auditor::default();
        for position in spaced.chain(firsts).map(Position) {
            let mut vector = Vec::new();
            let keep = |_, record: &[u8]| {
                graph.node(position, record).map(|node| vector = layout.element.decoded(node.vector))
            };
            self.port.gather(self.file, &layout.nodes, &[position], keep).await?;
            let check = |_, code: &[u8]| match auditor.is_faithful(graph, position, code, &vector) {
                true => Ok(()),
                false => {
                    let cause =
                        format_args!("the codebook does not turn the code at position {} into its row", position.0);
                    Err(graph.seal.corrupt(layout.codebook.first_sector, cause))
                }
            };
            self.port.gather(self.file, &layout.codes, &[position], check).await?;
        }
        Ok(())
    }
}
