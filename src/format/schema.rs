//! What all rows of an updated index have in common, and how its segments are built.

use std::sync::Arc;

use zerocopy::FromZeros;

use super::fields::FieldReader;
use super::graph::{GRAPH, GraphHeader, GraphKind, GraphLayout, HAS_IDS, HAS_TEXTS, TREE_WORDS};
use super::model::ModelLayout;
use super::model_path;
use super::tag::Tag;
use crate::base::limits::MAX_DIM;
use crate::vector::codes::floats;
use crate::vector::element::Element;
use crate::vector::kernels::CODE_ALIGNMENT;
use crate::vector::metric::Metric;
use crate::vector::projection::Projection;

#[derive(Clone, PartialEq)]
pub(crate) struct Schema {
    pub proxy: Space,
    pub has_ids: bool,
    pub has_texts: bool,
    /// How a full vector becomes a proxy vector, if the proxy is derived.
    pub projection: Option<Arc<Projection>>,
    /// In the order of their names.
    pub models: Vec<NamedModel>,
    pub recipe: Recipe,
}

/// The vectors of one model, and how they are compared.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Space {
    pub dim: usize,
    pub element: Element,
    pub metric: Metric,
}

#[derive(Clone, PartialEq)]
pub(crate) struct NamedModel {
    pub name: String,
    /// Each `attach` gives a new one.
    pub tag: Tag,
    pub space: Space,
}

/// The settings of a segment's build.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Recipe {
    pub graph: GraphKind,
    pub codes_on_disk: bool,
    /// Zero for the default.
    pub code_bytes: u32,
    pub degree: u32,
    pub build_list: u32,
    pub alpha: f32,
    pub tree_t: f32,
    pub seed: u64,
}

impl Space {
    pub fn of_graph(layout: &GraphLayout) -> Self {
        Self { dim: layout.dim, element: layout.element, metric: layout.metric }
    }

    pub fn of_model(layout: &ModelLayout) -> Self {
        Self { dim: layout.dim, element: layout.element, metric: layout.metric }
    }

    pub fn row_bytes(&self) -> usize {
        self.dim * self.element.size()
    }

    fn read(fields: &mut FieldReader<'_>) -> Option<Self> {
        Some(Self {
            dim: Some(fields.u32()? as usize).filter(|dim| (1..=MAX_DIM).contains(dim))?,
            element: Element::from_number(fields.u8()?)?,
            metric: Metric::from_number(fields.u8()?)?,
        })
    }

    #[cfg(feature = "build")]
    fn write(&self, fields: &mut super::fields::FieldWriter) {
        fields.u32(self.dim as u32);
        fields.bytes(&[self.element as u8, self.metric as u8]);
    }
}

impl Schema {
    pub(super) fn read(fields: &mut FieldReader<'_>) -> Option<Self> {
        let proxy = Space::read(fields)?;
        let schema = Self {
            proxy,
            has_ids: fields.flag()?,
            has_texts: fields.flag()?,
            projection: read_projection(fields, proxy)?.map(Arc::new),
            models: fields.list(|fields| {
                let name = fields.text().filter(|name| model_path("".as_ref(), name).is_ok())?;
                Some(NamedModel { name, tag: Tag(fields.u64()?), space: Space::read(fields)? })
            })?,
            recipe: Recipe {
                graph: GraphKind::from_number(fields.u8()?)?,
                codes_on_disk: fields.flag()?,
                code_bytes: fields.u32()?,
                degree: fields.u32()?,
                build_list: fields.u32()?,
                alpha: fields.f32().filter(|alpha| alpha.is_finite())?,
                tree_t: fields.f32().filter(|t| t.is_finite())?,
                seed: fields.u64()?,
            },
        };
        schema.models.is_sorted_by(|a, b| a.name < b.name).then_some(schema)
    }

    #[cfg(feature = "build")]
    pub(super) fn write(&self, fields: &mut super::fields::FieldWriter) {
        use zerocopy::IntoBytes;
        self.proxy.write(fields);
        fields.bytes(&[self.has_ids.into(), self.has_texts.into()]);
        fields.u32(self.projection.as_ref().map_or(0, |projection| projection.source_dim as u32));
        fields.counted(self.projection.as_ref().map_or(&[], |projection| projection.axes.as_bytes()));
        fields.list(&self.models, |fields, model| {
            fields.counted(model.name.as_bytes());
            fields.u64(model.tag.0);
            model.space.write(fields);
        });
        let Recipe { graph, codes_on_disk, code_bytes, degree, build_list, alpha, tree_t, seed } = self.recipe;
        fields.bytes(&[graph as u8, codes_on_disk.into()]);
        fields.bytes([code_bytes, degree, build_list, alpha.to_bits(), tree_t.to_bits()].as_bytes());
        fields.u64(seed);
    }

    /// Whether a graph file holds rows like these.
    pub fn describes(&self, layout: &GraphLayout) -> bool {
        self.proxy == Space::of_graph(layout)
            && self.has_ids == layout.has(HAS_IDS)
            && self.has_texts == layout.has(HAS_TEXTS)
    }

    /// What a search needs to know of rows that are in no graph file.
    pub fn layout_of_logged(&self, rows: u32) -> Result<GraphLayout, &'static str> {
        let mut header = GraphHeader::new_zeroed();
        header.preamble.version = GRAPH.version.into();
        header.preamble.required_features =
            (u32::from(self.has_ids) * HAS_IDS + u32::from(self.has_texts) * HAS_TEXTS).into();
        let one_if_any = rows.min(1).into();
        GraphLayout::new(GraphHeader {
            rows: u64::from(rows).into(),
            dim: (self.proxy.dim as u32).into(),
            element: self.proxy.element as u8,
            metric: self.proxy.metric as u8,
            kind: self.recipe.graph as u8,
            link_slots: (TREE_WORDS as u32).into(),
            code_bytes: (CODE_ALIGNMENT as u32).into(),
            groups: one_if_any,
            districts: one_if_any,
            entries: one_if_any,
            degree: self.recipe.degree.into(),
            build_list: self.recipe.build_list.into(),
            alpha: self.recipe.alpha.into(),
            tree_t: self.recipe.tree_t.into(),
            seed: self.recipe.seed.into(),
            ..header
        })
    }
}

fn read_projection(fields: &mut FieldReader<'_>, proxy: Space) -> Option<Option<Projection>> {
    let source_dim = fields.u32()? as usize;
    let axes = floats(fields.counted()?);
    if source_dim == 0 {
        return axes.is_empty().then_some(None);
    }
    let are_axes_possible = axes.is_empty() || axes.len() == source_dim * proxy.dim && proxy.element == Element::F32;
    let is_possible = (proxy.dim + 1..=MAX_DIM).contains(&source_dim) && are_axes_possible;
    is_possible.then_some(Some(Projection { source_dim, dim: proxy.dim, axes }))
}
