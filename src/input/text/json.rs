//! JSON values one at a time: from JSON Lines, or from one array of any size.

use serde_json::Value;

use super::lines::Lines;
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_LINE_BYTES;
use crate::input::Complaint;
use crate::input::content::Content;
use crate::input::names::{Role, listing, quoted};
use crate::input::strings::Strings;
use crate::job::notes::Notes;

/// The first two bytes that are not white space.
fn opening(content: &Content) -> Result<Vec<u8>> {
    let mut lines = Lines::open(content)?;
    let mut opening = Vec::new();
    while opening.len() < 2 && !lines.peek()?.is_empty() {
        let bytes = lines.peek()?;
        opening.extend(bytes.iter().filter(|byte| !byte.is_ascii_whitespace()).take(2 - opening.len()));
        let count = bytes.len();
        lines.consume(count);
    }
    Ok(opening)
}

/// By its name, or because it starts with an object. A pipe has no name to go by.
pub(in crate::input) fn is_json(content: &Content) -> Result<bool> {
    Ok(content.file_name.extension.contains("json") || opening(content)? == b"{\"")
}

fn parse(record: &str) -> Result<Value, Complaint> {
    serde_json::from_str(record).map_err(|error| match record.contains("NaN") || record.contains("Infinity") {
        true => ("has NaN or infinity".to_owned(), "every value must be finite"),
        false => (
            format!("is not valid JSON from column {}", error.column()),
            "give one array, or one whole JSON value on each line",
        ),
    })
}

pub(super) struct Records {
    pub lines: Lines,
    /// If they are the items of one array.
    array: Option<Array>,
    /// Of an object, the field that is wanted. The first object settles it.
    pub field: Option<String>,
}

/// How far an array has been read.
#[derive(Default)]
struct Array {
    items: u64,
    /// Brackets and braces that are open, the array's own too.
    depth: u64,
    is_in_string: bool,
    is_escaped: bool,
    has_ended: bool,
}

impl Array {
    /// Adds bytes to `item` up to its end. Returns how many were used, and whether it has ended.
    fn scan(&mut self, bytes: &[u8], item: &mut Vec<u8>) -> (usize, bool) {
        for (place, &byte) in bytes.iter().enumerate() {
            let is_in_item = self.depth > 0;
            match byte {
                _ if self.is_escaped => self.is_escaped = false,
                b'\\' if self.is_in_string => self.is_escaped = true,
                b'"' => self.is_in_string = !self.is_in_string,
                _ if self.is_in_string => {}
                b',' | b']' if self.depth == 1 => {
                    self.has_ended = byte == b']';
                    return (place + 1, true);
                }
                b'[' | b'{' => self.depth += 1,
                b']' | b'}' if self.depth > 1 => self.depth -= 1,
                _ => {}
            }
            if is_in_item {
                item.push(byte);
            }
        }
        (bytes.len(), false)
    }
}

impl Records {
    /// `None` if it does not start as JSON that holds vectors does.
    pub fn of_vectors(content: &Content, field: Option<&str>) -> Result<Option<Self>> {
        let is_array = match opening(content)?[..] {
            [b'[', b'[' | b'{' | b']'] => true,
            [b'[', ..] | [b'{', b'"' | b'}'] | [] => false,
            _ => return Ok(None),
        };
        Self::open(content, is_array, field).map(Some)
    }

    fn open(content: &Content, is_array: bool, field: Option<&str>) -> Result<Self> {
        Ok(Self { lines: Lines::open(content)?, array: is_array.then(Array::default), field: field.map(String::from) })
    }

    pub fn is_array(&self) -> bool {
        self.array.is_some()
    }

    pub fn error(&self, (cause, remedy): Complaint) -> Error {
        match &self.array {
            Some(array) => self.lines.content.refuse(format_args!("item {} of its array {cause}", array.items), remedy),
            None => self.lines.error(cause, remedy),
        }
    }

    fn next_value(&mut self) -> Result<Option<Value>> {
        let record = if self.is_array() { self.next_item() } else { self.lines.next_line() }?;
        record.map(|record| parse(&record).map_err(|complaint| self.error(complaint))).transpose()
    }

    fn next_item(&mut self) -> Result<Option<String>> {
        let Some(array) = self.array.as_mut().filter(|array| !array.has_ended) else {
            let remedy = "give one array, or one row on each line";
            return self
                .lines
                .next_line()?
                .map_or(Ok(None), |_| Err(self.lines.content.refuse("goes on after its array", remedy)));
        };
        array.items += 1;
        let mut item = Vec::new();
        loop {
            let (used, is_whole) = array.scan(self.lines.peek()?, &mut item);
            self.lines.consume(used);
            if is_whole {
                break;
            } else if used == 0 {
                return Err(self.lines.content.damaged("its array never closes"));
            } else if item.len() > MAX_LINE_BYTES {
                return Err(self.error((format!("is longer than {MAX_LINE_BYTES} bytes"), "make each row an item")));
            }
        }
        if array.items == 1 && array.has_ended && item.trim_ascii().is_empty() {
            return self.next_item();
        }
        String::from_utf8(item).map(Some).map_err(|_| self.error(("is not UTF-8".to_owned(), "save the file as UTF-8")))
    }

    pub fn next_vector(&mut self) -> Result<Option<Vec<f64>>> {
        self.next_value()?.map(|value| self.vector_in(&value).map_err(|complaint| self.error(complaint))).transpose()
    }

    fn vector_in(&mut self, value: &Value) -> Result<Vec<f64>, Complaint> {
        let numbers = |value: &Value| value.as_array()?.iter().map(Value::as_f64).collect::<Option<Vec<_>>>();
        let Some(object) = value.as_object() else {
            return numbers(value).ok_or(("is not a list of numbers".to_owned(), "give one for each vector"));
        };
        if self.field.is_none() {
            // A list with a null counts, or a flaw in the first row would make another field the vector.
            let has_number = |value: &Value| value.as_array().is_some_and(|list| list.iter().any(Value::is_number));
            let lists: Vec<&String> =
                object.iter().filter(|(_, value)| has_number(value)).map(|(key, _)| key).collect();
            let [only] = lists[..] else {
                let cause = format!("has lists of numbers in these fields: {}", listing(&lists));
                return Err((cause, "name the vector's field with --column"));
            };
            self.field = Some(only.clone());
        }
        let key = self.field.as_deref().unwrap_or_default();
        object.get(key).and_then(numbers).ok_or((format!("has no list of numbers under {key:?}"), "give every row one"))
    }

    fn next_string(&mut self, role: Role) -> Result<Option<String>> {
        self.next_value()?
            .map(|value| self.string_in(value, role).map_err(|complaint| self.error(complaint)))
            .transpose()
    }

    fn string_in(&mut self, mut value: Value, role: Role) -> Result<String, Complaint> {
        if let Value::Object(object) = &mut value {
            let keys: Vec<&String> = object.keys().collect();
            let key = keys[role.choose(&keys, self.field.as_deref())?].clone();
            value = object.get_mut(self.field.insert(key)).map(Value::take).unwrap_or_default();
        }
        let exact = |id: f64| id.fract() == 0.0 && id.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64;
        match (value, role) {
            (Value::String(string), _) => Ok(string),
            (_, Role::Texts) => {
                Err(("has a text that is not a string".to_owned(), r#"put it in quotes, or write "" for none"#))
            }
            (Value::Number(id), _) if !id.is_f64() => Ok(id.to_string()),
            (Value::Bool(flag), _) => Err((format!("has {flag}, as a mask does"), "list the ids themselves")),
            (other, _) => other.as_f64().filter(|&id| exact(id)).map(|id| (id as i64).to_string()).ok_or_else(|| {
                let cause =
                    format!("has {}, which is neither a string nor a 64-bit integer", quoted(&other.to_string()));
                (cause, "put an id in quotes")
            }),
        }
    }
}

pub(super) fn open_strings(content: &Content, role: Role, field: Option<&str>, notes: &mut Notes) -> Result<Strings> {
    let mut records = Records::open(content, opening(content)?.starts_with(b"["), field)?;
    let first = records.next_string(role)?;
    records.field.iter().for_each(|field| notes.took(format_args!("field {}", quoted(field))));
    Ok(Box::new(first.map(Ok).into_iter().chain(std::iter::from_fn(move || records.next_string(role).transpose()))))
}
