//! The function that an estimator estimates, and its frame in each group.

use zerocopy::IntoBytes;

use super::frame::{Frame, Shape};
use super::weights::Weights;
use crate::segment::graph::Graph;
use crate::segment::groups::GroupId;
use crate::vector::element::Element;
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, Probe};

const NOT_MADE: u32 = u32::MAX;

/// The function is the distance from the query, plus `shift · vector`.
#[derive(Default)]
pub(super) struct Frames {
    pub shape: Shape,
    /// The query as a point among the coded ones.
    point: Vec<f64>,
    /// Empty for none.
    shift: Vec<f32>,
    /// For each group: the distance from the query to its centre, and the function's value there.
    distances: Vec<f64>,
    pub at_centres: Vec<f64>,
    /// The weights of the function's gradient: first at the origin, then at each remote group that was touched.
    /// Those from `used` on are kept only for their memory.
    weights: Vec<Weights>,
    used: usize,
    /// For each group, its index in `weights`.
    indices: Vec<u32>,
    gradient: Vec<f32>,
}

impl Frames {
    pub fn aim(&mut self, simd: Simd, graph: &Graph, probe: &Probe<'_>) {
        self.shape = Shape::of(probe);
        self.point.clear();
        self.point.extend(probe.values.iter().map(|&value| f64::from(value) * probe.scale));
        let distance = |centre: &[u8]| match probe.metric {
            Metric::Cosine => simd.wide_scaled_l2(probe.values, Element::F32, centre, [probe.scale, 1.0]) / 2.0,
            _ => probe.distance(Element::F32, centre),
        };
        self.distances.clear();
        self.distances.extend(graph.groups.centres().map(|centre| distance(centre.as_bytes())));
        self.tilt(simd, graph, &[]);
    }

    pub fn tilt(&mut self, simd: Simd, graph: &Graph, shift: &[f32]) {
        self.shift.clear();
        self.shift.extend(shift);
        self.at_centres.clone_from(&self.distances);
        if !shift.is_empty() {
            for (value, centre) in self.at_centres.iter_mut().zip(graph.groups.centres()) {
                *value += simd.wide_dot(shift, Element::F32, centre.as_bytes());
            }
        }
        // An inner product has the same gradient everywhere.
        let is_curved = self.shape.curvature > 0.0;
        self.indices.clear();
        self.indices.extend(graph.groups.iter().map(|group| if group.is_remote && is_curved { NOT_MADE } else { 0 }));
        self.used = 0;
        self.add_weights(simd, graph, &graph.codebook.origin);
    }

    /// The gradient at the origin, until a remote group is touched.
    pub fn gradient(&self) -> &[f32] {
        &self.gradient
    }

    /// Returns their index.
    #[inline(never)]
    fn add_weights(&mut self, simd: Simd, graph: &Graph, at: &[f32]) -> u32 {
        let curvature = self.shape.curvature;
        let slope = |(point, &at): (&f64, &f32)| {
            if curvature > 0.0 { (2.0 * curvature * (f64::from(at) - point)) as f32 } else { -point as f32 }
        };
        self.gradient.clear();
        self.gradient.extend(self.point.iter().zip(at).map(slope));
        self.gradient.iter_mut().zip(&self.shift).for_each(|(slope, shift)| *slope += shift);
        if self.used == self.weights.len() {
            self.weights.push(Weights::default());
        }
        self.weights[self.used].set(simd, &graph.codebook, &self.gradient);
        self.used += 1;
        self.used as u32 - 1
    }

    #[inline]
    pub fn of(&mut self, simd: Simd, graph: &Graph, group: GroupId) -> Frame<'_> {
        let number = group.0 as usize;
        if self.indices[number] == NOT_MADE {
            self.indices[number] = self.add_weights(simd, graph, graph.groups.centre(group));
        }
        let weights = &self.weights[self.indices[number] as usize];
        Frame { weights, shape: self.shape, at_centre: self.at_centres[number], unit: graph.groups[group].unit }
    }
}
