//! Checking the rows of a batch against the index, and staging them.

use std::collections::HashMap;
use std::path::Path;

use half::{bf16, f16};
use zerocopy::IntoBytes;

use super::staged::{Staged, Vectors};
use crate::base::error::{Error, Result};
use crate::base::limits::{VALUE_REMEDY, unusable_value};
use crate::format::model_path;
use crate::format::schema::{NamedModel, Schema, Space};
use crate::format::tag::Tag;
use crate::job::progress::Meter;
use crate::job::rows::Rows;
use crate::job::source::{Chunk, Shape, VectorSource, for_each_chunk};
use crate::vector::element::Element;
use crate::vector::projection::Projection;

pub(super) type GivenModels<'a> = Vec<(String, &'a mut dyn VectorSource)>;

/// The first rows of an index decide whether it has ids and texts, and may bring models of their own.
pub(super) fn shape_schema(schema: &mut Schema, rows: &Rows<'_>, models: &GivenModels<'_>) -> Result<()> {
    schema.has_ids = rows.ids.is_some();
    schema.has_texts = rows.texts.is_some();
    for (name, vectors) in models {
        model_path("".as_ref(), name)?;
        let Shape { dim, element, .. } = vectors.shape().check(vectors.name())?;
        if let Err(place) = schema.models.binary_search_by(|model| model.name.cmp(name)) {
            let space = Space { dim, element, metric: schema.proxy.metric };
            schema.models.insert(place, NamedModel { name: name.clone(), tag: Tag::new(), space });
        }
    }
    Ok(())
}

pub(super) struct Intake<'a> {
    pub directory: &'a Path,
    pub schema: &'a Schema,
    pub meter: &'a Meter,
}

impl Intake<'_> {
    pub fn stage(&self, rows: Rows<'_>, mut models: GivenModels<'_>, staged: &mut Staged) -> Result<()> {
        self.check_presence("ids", self.schema.has_ids, rows.ids.is_some())?;
        self.check_presence("texts", self.schema.has_texts, rows.texts.is_some())?;
        let full_model = self.match_models(&models)?;
        let count = rows.vectors.shape().rows;
        let parts = 1 + models.len();

        let source_dim = self.schema.projection.as_ref().map_or(self.schema.proxy.dim, |it| it.source_dim);
        read_vectors(rows.vectors, source_dim, &self.meter.nth(0, parts), |chunk| {
            match &self.schema.projection {
                Some(projection) => push_derived(&mut staged.proxy, projection, &chunk)?,
                None => push_exactly(&mut staged.proxy, &chunk)?,
            }
            full_model.map_or(Ok(()), |index| push_exactly(&mut staged.models[index], &chunk))
        })?;
        for (model, staged) in self.schema.models.iter().zip(&mut staged.models) {
            let Some(place) = models.iter().position(|(name, _)| *name == model.name) else { continue };
            let vectors = &mut *models[place].1;
            let remedy = "give one vector under each model for each new row, in the same order";
            Error::unless_equal(vectors.name(), "rows", count, vectors.shape().rows, remedy)?;
            let meter = self.meter.nth(1 + place, parts);
            read_vectors(vectors, model.space.dim, &meter, |chunk| push_exactly(staged, &chunk))?;
        }

        if let Some(ids) = rows.ids {
            staged.ids_name.clone_from(&ids.name);
            ids.for_each_of(count, |_, id| staged.ids.push_string(id))?;
        }
        rows.texts.map_or(Ok(()), |texts| texts.for_each_of(count, |_, text| staged.texts.push_string(text)))
    }

    fn check_presence(&self, what: &str, in_index: bool, in_batch: bool) -> Result<()> {
        let (cause, remedy) = match (in_index, in_batch) {
            (true, false) => (format!("has {what}, and the new rows have none"), format!("give their {what} too")),
            (false, true) => (format!("has no {what}, and the new rows have"), format!("leave the {what} out")),
            _ => return Ok(()),
        };
        Err(Error::input(self.directory.display(), cause, remedy))
    }

    /// Returns the model that takes the full vectors of a derived proxy, if it is the only one left out.
    fn match_models(&self, given: &GivenModels<'_>) -> Result<Option<usize>> {
        let attached = &self.schema.models;
        for (place, (name, _)) in given.iter().enumerate() {
            if given[..place].iter().any(|(earlier, _)| earlier == name) {
                return Err(Error::setting(format_args!("the model {name:?} is given twice; give it once")));
            }
            if !attached.iter().any(|model| model.name == *name) {
                let names = attached.iter().map(|model| model.name.clone()).collect();
                return Err(crate::index::models::not_among(self.directory, name, names));
            }
        }
        let is_left_out = |&index: &usize| given.iter().all(|(name, _)| *name != attached[index].name);
        let source_dim = self.schema.projection.as_ref().map(|projection| projection.source_dim);
        match (0..attached.len()).filter(is_left_out).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [only] if Some(attached[only].space.dim) == source_dim => Ok(Some(only)),
            ref several => {
                let names: Vec<&str> = several.iter().map(|&index| attached[index].name.as_str()).collect();
                let cause = format!("the new rows have no vectors under {}", names.join(", "));
                Err(Error::input(self.directory.display(), cause, "give them for every model, or detach one"))
            }
        }
    }
}

/// Some rows of a batch, and what errors say of them.
struct Given<'a> {
    chunk: Chunk<'a>,
    name: &'a str,
    shape: Shape,
}

fn read_vectors(
    source: &mut dyn VectorSource,
    dim: usize,
    meter: &Meter,
    mut each: impl FnMut(Given<'_>) -> Result<()>,
) -> Result<()> {
    let name = source.name().to_owned();
    let shape = source.shape();
    let remedy = "embed the new rows with the model that made the others";
    Error::unless_equal(&name, "dimensions", dim as u64, shape.dim as u64, remedy)?;
    for_each_chunk(source, meter, |chunk| each(Given { chunk, name: &name, shape }))
}

/// Takes the leading values of each row. Values of another type are converted, unless that would change one.
fn push_exactly(vectors: &mut Vectors, Given { chunk, name, shape }: &Given<'_>) -> Result<()> {
    let Space { dim, element, .. } = vectors.space;
    if element == shape.element {
        let mut rows = chunk.bytes.chunks(shape.row_bytes());
        return rows.try_for_each(|row| vectors.column.push(&row[..dim * element.size()]));
    }
    for (row, values) in (chunk.first_row..).zip(chunk.values.chunks(shape.dim)) {
        for (column, &value) in values[..dim].iter().enumerate() {
            let stored = &encoded(element, value)[..element.size()];
            if element.value(stored) != value {
                let cause = format_args!("row {row} has {value} in column {column}, and the index stores {element}");
                return Err(Error::input(name, cause, format_args!("convert the vectors to {element} first")));
            }
            vectors.column.push(stored)?;
        }
    }
    Ok(())
}

fn encoded(element: Element, value: f32) -> [u8; 4] {
    let bits = match element {
        Element::F32 => value.to_bits(),
        Element::F16 => f16::from_f32(value).to_bits().into(),
        Element::Bf16 => bf16::from_f32(value).to_bits().into(),
        Element::U8 => (value as u8).into(),
        Element::I8 => (value as i8).cast_unsigned().into(),
    };
    bits.to_le_bytes()
}

fn push_derived(vectors: &mut Vectors, projection: &Projection, given: &Given<'_>) -> Result<()> {
    if projection.axes.is_empty() {
        return push_exactly(vectors, given);
    }
    let projected = projection.apply_to_all(given.chunk.values);
    if let Some((place, value)) = unusable_value(&projected) {
        let row = given.chunk.first_row + (place / projection.dim) as u64;
        return Err(Error::input(given.name, format_args!("the proxy of row {row} has {value}"), VALUE_REMEDY));
    }
    vectors.column.push(projected.as_bytes())
}

/// It holds every id. For rows that go into a segment of their own, the build checks this in bounded memory.
pub(super) fn check_distinct_ids(staged: &Staged) -> Result<()> {
    let mut row_of = HashMap::new();
    for (row, id) in (0..).zip(staged.ids.strings()) {
        let id = id?;
        if let Some(first) = row_of.insert(id.clone(), row) {
            return Err(crate::job::source::repeated_id(&staged.ids_name, [first, row], &id));
        }
    }
    Ok(())
}
