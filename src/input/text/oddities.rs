//! Noticing numbers that are no part of the vectors: a column of keys or labels, or a row of totals.

/// With fewer rows, any column may look like one.
const LEAST_ROWS: u64 = 3;
/// Among columns of whole numbers, so many rows seldom rise by chance.
const LEAST_RISING_ROWS: u64 = 10;
/// More columns of whole numbers than this are features.
const MOST_KEYS: usize = 3;

#[derive(Clone, Copy)]
struct Seen {
    last: f64,
    sum: f64,
    is_whole: bool,
    varies: bool,
    rises: bool,
}

#[derive(Default)]
pub(super) struct Oddities {
    columns: Vec<Seen>,
    rows: u64,
}

impl Oddities {
    pub fn see(&mut self, row: &[f64]) {
        if self.rows == 0 {
            self.columns =
                row.iter().map(|&last| Seen { last, sum: 0.0, is_whole: true, varies: false, rises: true }).collect();
        }
        for (seen, &value) in self.columns.iter_mut().zip(row) {
            seen.sum += value;
            seen.is_whole = seen.is_whole && value.fract() == 0.0;
            seen.varies |= value != seen.last;
            seen.rises &= value > seen.last || self.rows == 0;
            seen.last = value;
        }
        self.rows += 1;
    }

    /// Whether the last row is the sum of the others, to within a spreadsheet's rounding.
    pub fn ends_with_totals(&self) -> bool {
        let is_total = |seen: &Seen| (seen.sum - 2.0 * seen.last).abs() <= 0.005 * seen.last.abs().max(0.01);
        self.rows > LEAST_ROWS && self.columns.iter().all(is_total) && self.columns.iter().any(|seen| seen.varies)
    }

    /// The places of whole numbers among fractions, or else of rising ones among whole numbers.
    pub fn keys(&self) -> Vec<usize> {
        let few = |least_rows, holds: fn(&Seen) -> bool| {
            let places = Vec::from_iter((0..self.columns.len()).filter(|&place| holds(&self.columns[place])));
            let stand_out = places.len() <= MOST_KEYS && 2 * places.len() < self.columns.len();
            (stand_out && self.rows >= least_rows).then_some(places)
        };
        few(LEAST_ROWS, |seen| seen.is_whole && seen.varies)
            .or_else(|| few(LEAST_RISING_ROWS, |seen| seen.is_whole && seen.rises))
            .unwrap_or_default()
    }
}
