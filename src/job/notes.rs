//! What a reader of users' files has to say about one.

use crate::vector::metric::Metric;

/// How an input was read. Show it to the user, so that no choice is made in silence.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Notes {
    /// Which parts were used, such as `column "embedding"`. Empty where there was no choice.
    pub taken: Vec<String>,
    /// What was left out or looks wrong. Each names its file.
    pub warnings: Vec<String>,
    /// The metric that the file says its vectors are for.
    pub metric: Option<Metric>,
}

#[cfg(feature = "input")]
impl Notes {
    /// A set may have thousands of parts with the same flaw.
    const MOST_WARNINGS: usize = 20;

    pub(crate) fn took(&mut self, what: impl std::fmt::Display) {
        self.taken.push(what.to_string());
    }

    pub(crate) fn warn(&mut self, file: impl std::fmt::Display, what: impl std::fmt::Display) {
        self.add_warning(format!("{file}: {what}"));
    }

    fn add_warning(&mut self, warning: String) {
        match self.warnings.len() {
            _ if self.warnings.contains(&warning) => {}
            ..Self::MOST_WARNINGS => self.warnings.push(warning),
            Self::MOST_WARNINGS => self.warnings.push("there are more warnings like these".to_owned()),
            _ => {}
        }
    }

    /// Adds those of one part of a set. All parts should be read alike.
    pub(crate) fn add_part(&mut self, file: &str, part: Self) {
        if self.taken.is_empty() {
            self.taken = part.taken;
        } else if self.taken != part.taken {
            let [own, earlier] = [&part.taken, &self.taken].map(|taken| taken.join(", "));
            self.warn(
                file,
                format_args!("is not laid out like earlier parts: it gives [{own}], and they give [{earlier}]"),
            );
        }
        self.metric = self.metric.or(part.metric);
        part.warnings.into_iter().for_each(|warning| self.add_warning(warning));
    }
}
