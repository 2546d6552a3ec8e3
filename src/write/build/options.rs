//! The settings of a build.

use super::derive::Derive;
use crate::base::error::{Error, Result};
use crate::base::limits::check_range;
use crate::format::graph::{GraphKind, MAX_CODE_BYTES};
use crate::job::source::Shape;
use crate::vector::kernels::CODE_ALIGNMENT;
use crate::vector::metric::Metric;

/// The largest degree that a builder takes. Exact and imported graphs may have more.
const MAX_BUILT_DEGREE: usize = 2048;
const MAX_BUILD_LIST: usize = 10_000;
/// The exact graph takes cubic time, and the cover tree quadratic.
pub(in crate::write) const MAX_EXACT_ROWS: u64 = 10_000;
const MAX_TREE_ROWS: u64 = 200_000;

/// The settings of a build. Start from [`Default`] and set the fields you need.
///
/// The same input, settings and memory give the same files, whatever the number of threads.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct BuildOptions {
    /// The proxy metric. Default [`Metric::L2`].
    pub metric: Metric,
    /// How links are chosen. Default [`GraphKind::Partition`].
    pub graph: GraphKind,
    /// The most links of a node, R. Default 64.
    pub degree: usize,
    /// How many candidates each node's links are chosen from, L. Default 125.
    pub build_list: usize,
    /// How readily a longer link is kept beside a shorter one; at least 1. Default 1.2.
    pub alpha: f32,
    /// A cover tree's T. Its guarantee holds for a metric `D` with `d ≤ D ≤ T × d`. Default 1.
    pub tree_t: f32,
    /// The seed of every random choice.
    pub seed: u64,
    /// Bytes of each code, a multiple of 16. By default 3 bits a dimension in RAM and 2 on disk; at least 32.
    pub code_bytes: Option<usize>,
    /// Keep codes beside the links, so that a reader holds only the entry region.
    pub codes_on_disk: bool,
    /// The most bytes that a reader holds at rest. Codes get shorter, and then go to disk, until they fit.
    pub reader_memory: Option<u64>,
    /// The most bytes of the clusters' entries. The default is beyond any index.
    pub entry_bytes: u64,
    /// Treat the input as full vectors, and derive the proxy from them.
    pub derive: Option<Derive>,
    /// For a segment that will soon be merged: it is linked and measured with less work.
    #[serde(default)]
    pub(crate) is_interim: bool,
}

impl Default for BuildOptions {
    fn default() -> Self {
        Self {
            metric: Metric::L2,
            graph: GraphKind::Partition,
            degree: 64,
            build_list: 125,
            alpha: 1.2,
            tree_t: 1.0,
            seed: 0,
            code_bytes: None,
            codes_on_disk: false,
            reader_memory: None,
            entry_bytes: 1 << 48,
            derive: None,
            is_interim: false,
        }
    }
}

impl BuildOptions {
    pub(super) fn check(&self, input: Shape) -> Result<()> {
        check_range("the degree", self.degree, 2..=MAX_BUILT_DEGREE)?;
        check_range("the build list", self.build_list, 1..=MAX_BUILD_LIST)?;
        if self.code_bytes.is_some_and(|bytes| !bytes.is_multiple_of(CODE_ALIGNMENT)) {
            return Err(Error::setting(format_args!("the code size must be a multiple of {CODE_ALIGNMENT} bytes")));
        }
        check_range("the code size", self.code_bytes.unwrap_or(CODE_ALIGNMENT), CODE_ALIGNMENT..=MAX_CODE_BYTES)?;
        for (name, value) in [("alpha", self.alpha), ("T", self.tree_t)] {
            if !(1.0..=1e6).contains(&value) {
                return Err(Error::setting(format_args!("{name} is {value}; choose a number from 1 to 1000000")));
            }
        }
        if let Some(derive) = self.derive {
            check_range("the derived dimension", derive.dim(), 1..=input.dim - 1)?;
        }
        let most_rows = match self.graph {
            GraphKind::Exact => MAX_EXACT_ROWS,
            GraphKind::CoverTree => MAX_TREE_ROWS,
            _ => return Ok(()),
        };
        let (graph, rows) = (self.graph, input.rows);
        let refusal = if rows > most_rows {
            format!(
                "{graph} cannot finish {rows} rows in reasonable time; give it at most {most_rows}, or use partition"
            )
        } else if self.metric == Metric::InnerProduct {
            format!("{graph} needs a true distance; use l2 or cosine")
        } else if self.codes_on_disk && graph == GraphKind::CoverTree {
            "a cover tree has no links to keep codes beside; leave codes in RAM".to_owned()
        } else {
            return Ok(());
        };
        Err(Error::Setting(refusal))
    }
}
