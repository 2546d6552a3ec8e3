//! Files of named arrays: which array is taken.

#[cfg(feature = "hdf5")]
mod hdf5;
mod npz;
mod safetensors;

use super::ReadOptions;
use super::content::Content;
use super::detect::{Format, not_built_in};
use super::matrix::{Matrix, Purpose};
use super::names::{Role, listing, quoted};
use super::strings::Strings;
use crate::base::error::Result;
use crate::job::notes::Notes;
use crate::vector::metric::Metric;

struct Listed {
    name: String,
    shape: Vec<u64>,
}

/// An array is given by its place in [`Self::listed`].
trait Arrays {
    fn listed(&self) -> &[Listed];
    fn matrix(&self, place: usize, options: &ReadOptions) -> Result<Box<dyn Matrix>>;
    fn strings(&self, place: usize, role: Role) -> Result<Strings>;
    /// What the file calls its metric.
    fn distance(&self) -> Option<String> {
        None
    }
}

#[cfg_attr(not(feature = "hdf5"), expect(unused_variables, reason = "only HDF5 has arrays that it does not list"))]
fn open(content: &Content, format: Format, asked: Option<&str>) -> Result<Box<dyn Arrays>> {
    Ok(match format {
        Format::Npz => Box::new(npz::Npz::open(content)?),
        Format::Safetensors => Box::new(safetensors::Safetensors::open(content)?),
        #[cfg(feature = "hdf5")]
        Format::Hdf5 => Box::new(hdf5::Hdf5::open(content, asked)?),
        _ => return Err(not_built_in(content)),
    })
}

/// The place of the only array that suits.
fn only(listed: &[Listed], suits: impl Fn(&[u64]) -> bool) -> Option<usize> {
    let mut places = (0..listed.len()).filter(|&place| suits(&listed[place].shape));
    places.next().filter(|_| places.next().is_none())
}

fn names_of(listed: &[Listed]) -> Vec<&str> {
    listed.iter().map(|array| array.name.as_str()).collect()
}

pub(super) fn open_matrix(
    content: &Content,
    format: Format,
    options: &ReadOptions,
    purpose: Purpose,
    notes: &mut Notes,
) -> Result<Box<dyn Matrix>> {
    let asked = options.column.as_deref();
    let arrays = open(content, format, asked)?;
    let names = names_of(arrays.listed());
    // The names of ann-benchmarks.
    let usual = match purpose {
        Purpose::Neighbours => "neighbors",
        _ if options.queries => "test",
        _ => "train",
    };
    let wanted = asked.unwrap_or(usual);
    let obvious = || only(arrays.listed(), |_| true).or_else(|| only(arrays.listed(), |shape| shape.len() == 2));
    let place = names.iter().position(|name| *name == wanted).or_else(|| obvious().filter(|_| asked.is_none()));
    let missing =
        || content.refuse(format_args!("has no {wanted:?} among {}", listing(&names)), "name one with --column");
    let place = place.ok_or_else(missing)?;
    notes.took(format_args!("array {}", quoted(names[place])));
    if let Some(distance) = arrays.distance() {
        notes.metric = metric_called(&distance);
        if notes.metric.is_none() {
            notes.warn(
                &content.name,
                format_args!("is for the distance {}, which no metric here is", quoted(&distance)),
            );
        }
    }
    arrays.matrix(place, options)
}

fn metric_called(distance: &str) -> Option<Metric> {
    match &distance.to_lowercase()[..] {
        // On zeros and ones, the square of L2 is the Hamming distance.
        "euclidean" | "l2" | "hamming" => Some(Metric::L2),
        "angular" | "cosine" | "normalized" => Some(Metric::Cosine),
        "ip" | "dot" | "inner_product" => Some(Metric::InnerProduct),
        _ => None,
    }
}

pub(super) fn open_strings(
    content: &Content,
    format: Format,
    role: Role,
    asked: Option<&str>,
    notes: &mut Notes,
) -> Result<Strings> {
    let arrays = open(content, format, asked)?;
    let names = names_of(arrays.listed());
    let lone =
        only(arrays.listed(), |shape| matches!(shape, [_] | [_, 1])).filter(|_| asked.is_none() && role == Role::Ids);
    let place = role.find(&names, asked).or(lone).ok_or_else(|| {
        let (cause, remedy) = role.missing(&names, asked);
        content.refuse(cause, remedy)
    })?;
    notes.took(format_args!("array {}", quoted(names[place])));
    arrays.strings(place, role)
}
