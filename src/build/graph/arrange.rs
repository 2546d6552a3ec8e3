//! The order of nodes on disk: graph neighbours share a block, and each block lies near the one before.

use super::Links;

/// Only a point's nearest links say much about who is read with it.
const LINKS_WEIGHED: usize = 20;

/// Orders the points that are not `placed` into blocks of `per_block`, of which the first has only `room`.
///
/// A block grows by the point that its members link to the most. The runner-up starts the next block.
pub(in crate::build) fn arrange(links: &Links, mut placed: Vec<bool>, per_block: usize, mut room: usize) -> Vec<u32> {
    let weights: Vec<f32> = (0..LINKS_WEIGHED).map(|rank| 1.0 / (rank as f32 + 3.0)).collect();
    let mut order = Vec::with_capacity(placed.len());
    // Points that the current block links to, and how strongly.
    let mut attracted: Vec<(u32, f32)> = Vec::new();
    // Points that earlier blocks passed over, most recent last.
    let (mut passed_over, mut was_passed_over) = (Vec::new(), vec![false; placed.len()]);
    let mut everyone = 0..placed.len() as u32;
    loop {
        let strongest = (0..attracted.len()).max_by(|&a, &b| attracted[a].1.total_cmp(&attracted[b].1));
        let next = strongest.map(|place| attracted.swap_remove(place).0).or_else(|| {
            std::iter::from_fn(|| passed_over.pop()).chain(&mut everyone).find(|&point| !placed[point as usize])
        });
        let Some(point) = next else { return order };
        if room == 0 || attracted.len() > 16 * LINKS_WEIGHED {
            let newly = |point: &u32| !std::mem::replace(&mut was_passed_over[*point as usize], true);
            passed_over.extend(attracted.drain(..).map(|(point, _)| point).filter(newly));
        }
        room = if room == 0 { per_block } else { room } - 1;
        placed[point as usize] = true;
        order.push(point);
        for (&link, &weight) in links.of(point).iter().zip(&weights).filter(|(link, _)| !placed[**link as usize]) {
            match attracted.iter_mut().find(|(known, _)| *known == link) {
                Some((_, strength)) => *strength += weight,
                None => attracted.push((link, weight)),
            }
        }
    }
}
