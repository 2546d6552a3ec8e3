//! The two numbers that a vector has within one graph file.

use crate::base::number::number_type;

number_type! {
    /// A vector's place in the input of its own segment. The files store these.
    LocalRow
}

number_type! {
    /// A vector's place in the files of its segment, where near vectors lie together. Links are positions.
    Position
}
