//! What a cell holds.

/// What tools write for a value that is not there.
const MISSING: [&str; 12] = ["na", "n/a", "#n/a", "<na>", "null", "\\n", "none", "nil", "missing", "-", "?", "."];

pub(super) fn number(cell: &str) -> Option<f64> {
    cell.parse().or_else(|_| cell.replace('\u{2212}', "-").replacen(',', ".", 1).parse()).ok()
}

pub(super) fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}

/// `[1, 2]` as JSON and pgvector write it, `[1 2]` as NumPy does, or `{1,2}` as PostgreSQL does.
pub(super) fn list(cell: &str) -> Option<Vec<f64>> {
    let between = |open, close| cell.strip_prefix(open)?.strip_suffix(close);
    let inner: &str = between('[', ']').or_else(|| between('{', '}'))?.trim();
    match inner.contains(',') {
        true => inner.split_terminator(',').map(|value| value.trim().parse().ok()).collect(),
        false => inner.split_whitespace().map(|value| value.parse().ok()).collect(),
    }
}

/// Whether they are 0, 1, 2 and so on, as pandas calls columns that have no names.
pub(super) fn counts_up<'a>(cells: impl IntoIterator<Item = &'a str>) -> bool {
    cells.into_iter().enumerate().all(|(place, cell)| cell == place.to_string())
}
