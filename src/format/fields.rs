//! Fields that follow one another, as the manifest and the log have them.

use roaring::RoaringBitmap;

/// Each method gives `None` if the bytes end too soon, or hold no such value.
pub(super) struct FieldReader<'a>(pub &'a [u8]);

impl<'a> FieldReader<'a> {
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.u8().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.bytes(4)?.try_into().ok().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.bytes(8)?.try_into().ok().map(u64::from_le_bytes)
    }

    pub fn f32(&mut self) -> Option<f32> {
        self.u32().map(f32::from_bits)
    }

    pub fn counted(&mut self) -> Option<&'a [u8]> {
        let len = self.u32()?;
        self.bytes(len as usize)
    }

    pub fn text(&mut self) -> Option<String> {
        str::from_utf8(self.counted()?).ok().map(String::from)
    }

    pub fn rows(&mut self) -> Option<RoaringBitmap> {
        RoaringBitmap::deserialize_from(self.counted()?).ok()
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }
}

#[cfg(feature = "build")]
#[derive(Default)]
pub(super) struct FieldWriter(pub Vec<u8>);

#[cfg(feature = "build")]
impl FieldWriter {
    pub fn bytes(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub fn u32(&mut self, value: u32) {
        self.bytes(&value.to_le_bytes());
    }

    pub fn u64(&mut self, value: u64) {
        self.bytes(&value.to_le_bytes());
    }

    pub fn counted(&mut self, bytes: &[u8]) {
        self.u32(bytes.len() as u32);
        self.bytes(bytes);
    }

    pub fn rows(&mut self, rows: &RoaringBitmap) {
        let mut packed = rows.clone();
        packed.optimize();
        self.u32(packed.serialized_size() as u32);
        // Writing to memory cannot fail.
        let _ = packed.serialize_into(&mut self.0);
    }

    pub fn list<T>(&mut self, items: &[T], mut item: impl FnMut(&mut Self, &T)) {
        self.u32(items.len() as u32);
        items.iter().for_each(|each| item(self, each));
    }
}
