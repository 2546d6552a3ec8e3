//! What Parquet's headers claim, read before the `parquet` crate acts on it. `None` is for bytes that are no such header.

/// Types of Thrift's compact form.
const I32: u8 = 5;
const LIST: u8 = 9;
const STRUCT: u8 = 12;
/// Far more than any header's values are nested.
const MOST_NESTING: usize = 16;

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn skip_bytes(&mut self, count: u64) -> Option<()> {
        self.0.split_off(..usize::try_from(count).ok()?).map(drop)
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn varint(&mut self) -> Option<u64> {
        let len = self.0.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
        Some(self.0.split_off(..len)?.iter().rev().fold(0, |value, digit| value << 7 | u64::from(digit & 0x7f)))
    }

    /// A signed number that should not be negative.
    fn size(&mut self) -> Option<u64> {
        self.varint().map(|zigzag| zigzag >> 1)
    }

    /// The number and the type of the field after that of `last`. The type is 0 at the end of a struct.
    fn field(&mut self, last: u64) -> Option<(u64, u8)> {
        let byte = self.byte()?;
        let number = if byte >> 4 == 0 && byte != 0 { self.size()? } else { last + u64::from(byte >> 4) };
        Some((number, byte & 15))
    }

    /// The length of a list, and the type of its items.
    fn list(&mut self) -> Option<(u64, u8)> {
        let byte = self.byte()?;
        Some((if byte >> 4 == 15 { self.varint()? } else { (byte >> 4).into() }, byte & 15))
    }

    /// Reads a struct to its end, and returns its `i32` of that number, or 0.
    fn size_in_struct(&mut self, wanted: u64, nesting: usize) -> Option<u64> {
        let (mut last, mut found) = (0, 0);
        loop {
            match self.field(last)? {
                (_, 0) => return Some(found),
                (number, I32) if number == wanted => (last, found) = (number, self.size()?),
                (number, kind) => last = self.skip(kind, nesting.checked_sub(1)?).map(|()| number)?,
            }
        }
    }

    fn skip(&mut self, kind: u8, nesting: usize) -> Option<()> {
        match kind {
            1 | 2 => Some(()),
            3 => self.skip_bytes(1),
            4..=6 => self.varint().map(drop),
            7 => self.skip_bytes(8),
            8 => self.varint().and_then(|len| self.skip_bytes(len)),
            LIST => match self.list()? {
                (len, 1..=3) => self.skip_bytes(len),
                (len, kind) => (0..len).try_for_each(|_| self.skip(kind, nesting.checked_sub(1)?)),
            },
            STRUCT => self.size_in_struct(0, nesting).map(drop),
            _ => None,
        }
    }

    /// Reads up to the value of a struct's field.
    fn seek(&mut self, last: &mut u64, wanted: (u64, u8)) -> Option<()> {
        loop {
            let (number, kind) = self.field(*last)?;
            *last = number;
            if (number, kind) == wanted {
                return Some(());
            }
            self.skip(kind, MOST_NESTING)?;
        }
    }

    /// Passes a run of delta-packed numbers, which may have no more than `most`.
    fn skip_deltas(&mut self, most: u64) -> Option<()> {
        let [block_values, miniblocks, count, _first] = [(); 4].map(|()| self.varint());
        let miniblock_values = block_values?.checked_div(miniblocks?).filter(|&values| values > 0)?;
        let mut left = count.filter(|&count| count <= most)?.saturating_sub(1);
        while left > 0 {
            self.varint()?;
            for &bits in self.0.split_off(..usize::try_from(miniblocks?).ok()?)? {
                if left > 0 {
                    // Some writers do not pad the last miniblock.
                    self.skip_bytes((miniblock_values.checked_mul(bits.into())? / 8).min(self.0.len() as u64))?;
                }
                left = left.saturating_sub(miniblock_values);
            }
        }
        Some(())
    }
}

/// A page's unpacked size and its stored size.
pub(super) fn page_sizes(header: &[u8]) -> Option<[u64; 2]> {
    let (mut reader, mut last) = (Reader(header), 0);
    let [unpacked, stored] = [2, 3].map(|number| reader.seek(&mut last, (number, I32)).and_then(|()| reader.size()));
    Some([unpacked?, stored?])
}

/// How deeply the columns of a file's schema are nested.
pub(super) fn schema_depth(footer: &[u8]) -> Option<usize> {
    const SCHEMA: u64 = 2;
    const CHILDREN: u64 = 5;
    let mut reader = Reader(footer);
    reader.seek(&mut 0, (SCHEMA, LIST))?;
    let mut children_left = Vec::new();
    let mut depth = 0;
    for _ in 0..reader.list()?.0 {
        children_left.last_mut().into_iter().for_each(|left| *left -= 1);
        children_left.push(reader.size_in_struct(CHILDREN, MOST_NESTING)?);
        depth = depth.max(children_left.len());
        while children_left.pop_if(|left| *left == 0).is_some() {}
    }
    Some(depth)
}

/// Whether `values` start with so many runs of delta-packed lengths, none with more than `most`.
pub(super) fn has_lengths(values: &[u8], runs: usize, most: u64) -> bool {
    let mut reader = Reader(values);
    values.is_empty() || (0..runs).all(|_| reader.skip_deltas(most).is_some())
}
