//! The order of a cluster's nodes on disk: graph neighbours share a block.

use std::ops::Range;

use super::Links;

/// Only a point's nearest links say much about who is read with it.
const LINKS_WEIGHED: usize = 32;

/// Orders `points` into blocks of `per_block`, of which the first has only `room`.
///
/// A block grows by the point that its members link to the most. The runner-up starts the next block.
pub(in crate::write::build) fn arrange(
    links: &Links,
    points: Range<u32>,
    per_block: usize,
    mut room: usize,
) -> Vec<u32> {
    let (mut order, mut placed) = (Vec::with_capacity(points.len()), vec![false; points.len()]);
    // Points that the current block links to, and how strongly.
    let mut attracted: Vec<(usize, f32)> = Vec::new();
    // Points that earlier blocks passed over, most recent last.
    let (mut passed_over, mut was_passed_over) = (Vec::new(), placed.clone());
    let mut everyone = 0..points.len();
    loop {
        let strongest = (0..attracted.len()).max_by(|&a, &b| attracted[a].1.total_cmp(&attracted[b].1));
        let next = strongest
            .map(|place| attracted.swap_remove(place).0)
            .or_else(|| std::iter::from_fn(|| passed_over.pop()).chain(&mut everyone).find(|&point| !placed[point]));
        let Some(point) = next else { return order };
        if room == 0 || attracted.len() > 16 * LINKS_WEIGHED {
            let newly = |point: &usize| !std::mem::replace(&mut was_passed_over[*point], true);
            passed_over.extend(attracted.drain(..).map(|(point, _)| point).filter(newly));
        }
        room = if room == 0 { per_block } else { room } - 1;
        placed[point] = true;
        order.push(points.start + point as u32);
        for (rank, link) in links.of(points.start + point as u32).iter().take(LINKS_WEIGHED).enumerate() {
            let (link, weight) = (link.wrapping_sub(points.start) as usize, 1.0 / (rank as f32 + 3.0));
            if placed.get(link) == Some(&false) {
                match attracted.iter_mut().find(|(known, _)| *known == link) {
                    Some((_, strength)) => *strength += weight,
                    None => attracted.push((link, weight)),
                }
            }
        }
    }
}
