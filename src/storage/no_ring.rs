//! Takes the place of the io_uring back end where that is not compiled in: a ring that cannot be made.

use std::fs::File;
use std::io;

use super::read::Read;

pub(crate) enum Ring {}

impl Ring {
    pub fn probe(_: &File) -> io::Result<()> {
        Self::new(&[]).map(drop)
    }

    pub fn new(_: &[Option<&File>]) -> io::Result<Self> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "this build has no io_uring"))
    }

    pub fn push(&mut self, _: Read) {
        match *self {}
    }

    pub fn is_idle(&self) -> bool {
        match *self {}
    }

    pub fn turn(&mut self, _: bool, _: &mut Vec<Read>) -> io::Result<()> {
        match *self {}
    }
}
