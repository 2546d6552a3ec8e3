//! Finding a column, a field or an array by its name.

use super::Complaint;

const ID_NAMES: [&str; 12] =
    ["id", "ids", "docid", "documentid", "corpusid", "queryid", "qid", "key", "uuid", "row", "index", "unnamed0"];
/// The likeliest first.
const TEXT_NAMES: [&str; 8] = ["text", "contents", "content", "page_content", "passage", "document", "body", "texts"];
/// Where pandas keeps an index that has no name.
const PANDAS_INDEX: &str = "__index_level_0__";

/// How surely a name is that of ids. Less is surer.
pub(super) fn id_rank(name: &str) -> Option<u8> {
    let letters: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    // A random id may end like `userId` by chance, but hardly after nothing but small letters.
    let is_camel_case_id = name.strip_suffix("Id").is_some_and(|stem| stem.chars().all(|c| c.is_ascii_lowercase()));
    if letters == "id" {
        Some(0)
    } else if ID_NAMES.contains(&letters.as_str()) {
        Some(1)
    } else if ["_id", "-id", " id", ".id", "_ids", "_ID", " ID"].iter().any(|ending| name.ends_with(ending))
        || is_camel_case_id
    {
        Some(2)
    } else {
        (name == PANDAS_INDEX).then_some(3)
    }
}

pub(super) fn is_id_name(name: &str) -> bool {
    id_rank(name).is_some()
}

/// What a column of strings is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Ids,
    Texts,
}

impl Role {
    /// The place of the name that was asked for, or else of the one that is usual for this role.
    pub fn find(self, names: &[impl AsRef<str>], asked: Option<&str>) -> Option<usize> {
        let names = || names.iter().map(AsRef::as_ref);
        match (asked, self) {
            (Some(asked), _) => names().position(|name| name == asked),
            (None, Self::Ids) => {
                Some(names().zip(0..).filter_map(|(name, place)| Some((id_rank(name)?, place))).min()?.1)
            }
            (None, Self::Texts) => {
                TEXT_NAMES.iter().find_map(|usual| names().position(|name| name.eq_ignore_ascii_case(usual)))
            }
        }
    }

    /// The same, and a lone column will do for ids. It will not for texts, since it may be the ids.
    pub fn choose(self, names: &[impl AsRef<str>], asked: Option<&str>) -> Result<usize, Complaint> {
        let lone = (self == Self::Ids && asked.is_none() && names.len() == 1).then_some(0);
        self.find(names, asked).or(lone).ok_or_else(|| self.missing(names, asked))
    }

    pub fn missing(self, names: &[impl AsRef<str>], asked: Option<&str>) -> Complaint {
        let (usual, remedy) = match self {
            Self::Ids => ("id", "name one with --id-column"),
            Self::Texts => ("text", "name one with --text-column"),
        };
        (format!("has no {:?} among {}", asked.unwrap_or(usual), listing(names)), remedy)
    }
}

/// The start that the names of the wanted columns share, if they were asked for as `start*`.
pub(super) fn asked_prefix(asked: Option<&str>) -> Option<&str> {
    asked?.strip_suffix('*')
}

/// The start of a text, in quotes.
pub(super) fn quoted(text: &str) -> String {
    const MOST_CHARS: usize = 60;
    let more = if text.chars().nth(MOST_CHARS).is_some() { "…" } else { "" };
    format!("{:?}{more}", text.chars().take(MOST_CHARS).collect::<String>())
}

/// Some names for a message. Of many, the first few and the last.
pub(super) fn listing(names: &[impl AsRef<str>]) -> String {
    let joined =
        |names: &[_]| names.iter().map(|name| quoted(AsRef::<str>::as_ref(name))).collect::<Vec<_>>().join(", ");
    match names.len() {
        0 => "none".to_owned(),
        1..=8 => joined(names),
        count => format!("{}, …, {}", joined(&names[..4]), joined(&names[count - 1..])),
    }
}

/// `column "a"`, or `3 columns "a", "b", "c"`.
pub(super) fn columns(names: &[impl AsRef<str>]) -> String {
    if names.len() == 1 {
        format!("column {}", listing(names))
    } else {
        format!("{} columns {}", names.len(), listing(names))
    }
}
