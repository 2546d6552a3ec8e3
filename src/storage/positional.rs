//! Reads and writes at an offset, on every platform.

use std::fs::File;
use std::io;

pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, buffer, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
    #[cfg(not(any(unix, windows)))]
    Err(io::ErrorKind::Unsupported.into())
}

/// A file as a stream from an offset. Several can share one file.
#[cfg(any(feature = "build", feature = "object-store"))]
pub(crate) struct At<'a>(pub &'a File, pub u64);

#[cfg(any(feature = "build", feature = "object-store"))]
impl io::Read for At<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        read_at(self.0, buffer, self.1).inspect(|&count| self.1 += count as u64)
    }
}

#[cfg(any(feature = "build", feature = "object-store"))]
impl io::Write for At<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        #[cfg(unix)]
        let written = std::os::unix::fs::FileExt::write_at(self.0, bytes, self.1);
        #[cfg(windows)]
        let written = std::os::windows::fs::FileExt::seek_write(self.0, bytes, self.1);
        written.inspect(|&count| self.1 += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
