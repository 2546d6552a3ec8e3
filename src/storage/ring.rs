//! Reads through io_uring.
//!
//! The kernel writes only into an arena that the ring owns, and finished reads are copied out of it.
//! So a query can be dropped at any time, and its buffers need no alignment or registration.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use io_uring::{IoUring, opcode, types};
use memmap2::{MmapMut, MmapRaw};

use super::file::Cover;
use super::read::{Read, Ticket};
use crate::format::sector::SECTOR;

/// The arena is this many groups of 64 sectors. A read takes a run of sectors inside one group.
const GROUPS: usize = 4;
const GROUP_SECTORS: usize = u64::BITS as usize;
const SLOTS: usize = GROUPS * GROUP_SECTORS;
/// A thread polls this long for a read before it sleeps, since waking takes as long as a fast read does.
const POLLING: Duration = Duration::from_micros(250);
/// An idle disk gets this many reads at once, and works on them while the rest are submitted.
const FIRST_SUBMISSION: usize = 4;

pub(crate) struct Ring {
    ring: IoUring,
    /// Leaked if the kernel might still write to it.
    arena: ManuallyDrop<MmapRaw>,
    arena_registered: bool,
    /// A set bit is a free sector.
    free: [u64; GROUPS],
    /// By the first sector of each run.
    in_flight: Vec<Option<(Read, Cover)>>,
    in_flight_count: usize,
    waiting: VecDeque<Read>,
    /// Whether the last wait was short enough for polling to pay.
    is_quick: bool,
}

impl Ring {
    /// Tries a real read, since a sandbox may refuse any of the calls on the way.
    pub fn probe(file: &File) -> io::Result<()> {
        let mut ring = Self::with_arena(&[Some(file)], false)?;
        ring.push(Read::new(Ticket::default(), 0, vec![0]));
        let mut finished = Vec::new();
        while finished.is_empty() {
            ring.turn(true, &mut finished)?;
        }
        match finished.remove(0).finish() {
            Err((_, error)) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            _ => Ok(()),
        }
    }

    /// A read's ticket gives its file's place in `files`.
    pub fn new(files: &[Option<&File>]) -> io::Result<Self> {
        Self::with_arena(files, true)
    }

    fn with_arena(files: &[Option<&File>], register: bool) -> io::Result<Self> {
        // Cooperative task running spares an interrupt for each completion; older kernels lack it.
        let tuned = IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(SLOTS as u32);
        let ring = tuned.or_else(|_| IoUring::new(SLOTS as u32))?;
        let descriptors: Vec<_> = files.iter().map(|file| file.map_or(-1, AsRawFd::as_raw_fd)).collect();
        ring.submitter().register_files(&descriptors)?;
        let arena = MmapRaw::from(MmapMut::map_anon(SLOTS * SECTOR)?);
        let whole = libc::iovec { iov_base: arena.as_mut_ptr().cast(), iov_len: arena.len() };
        // SAFETY: the arena stays mapped until no read is in flight. The memlock limit may refuse it,
        // and plain reads serve then.
        let arena_registered = register && unsafe { ring.submitter().register_buffers(&[whole]) }.is_ok();
        Ok(Self {
            ring,
            arena: ManuallyDrop::new(arena),
            arena_registered,
            free: [u64::MAX; GROUPS],
            in_flight: (0..SLOTS).map(|_| None).collect(),
            in_flight_count: 0,
            waiting: VecDeque::new(),
            is_quick: true,
        })
    }

    pub fn push(&mut self, read: Read) {
        self.waiting.push_back(read);
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight_count == 0 && self.waiting.is_empty()
    }

    /// Submits what waits and collects what has finished, sleeping for a completion if `wait` is set.
    pub fn turn(&mut self, wait: bool, finished: &mut Vec<Read>) -> io::Result<()> {
        if self.in_flight_count == 0 && self.waiting.len() > FIRST_SUBMISSION {
            self.queue_waiting(FIRST_SUBMISSION);
            self.enter(false)?;
        }
        self.queue_waiting(usize::MAX);
        self.enter(false)?;
        if wait && self.in_flight_count > 0 && self.ring.completion().is_empty() {
            self.wait()?;
        }
        loop {
            let Some(completion) = self.ring.completion().next() else { return Ok(()) };
            let slot = completion.user_data() as usize;
            let Some((mut read, cover)) = self.in_flight[slot].take() else { continue };
            let count = usize::try_from(completion.result());
            // SAFETY: the run lies in the arena, and the kernel has finished with it.
            let run = unsafe { std::slice::from_raw_parts(self.arena.as_ptr().add(slot * SECTOR), cover.len) };
            let fetched = count.map(|count| &run[..count.min(run.len())]);
            cover.deliver(fetched.map_err(|_| io::Error::from_raw_os_error(-completion.result())), &mut read);
            self.free[slot / GROUP_SECTORS] |= run_mask(cover.len / SECTOR) << (slot % GROUP_SECTORS);
            self.in_flight_count -= 1;
            if read.needs_another_attempt(|| super::read::PATIENCE) { self.push(read) } else { finished.push(read) }
        }
    }

    fn wait(&mut self) -> io::Result<()> {
        let started = Instant::now();
        let has_news = |ring: &mut IoUring| !ring.completion().is_empty() || ring.submission().taskrun();
        while self.is_quick && !has_news(&mut self.ring) && started.elapsed() < POLLING {
            std::hint::spin_loop();
        }
        self.enter(true)?;
        self.is_quick = started.elapsed() < POLLING;
        Ok(())
    }

    fn enter(&mut self, wait: bool) -> io::Result<()> {
        let nothing_to_submit = self.ring.submission().is_empty();
        let is_due = wait || self.ring.submission().taskrun();
        if nothing_to_submit && !(is_due && self.ring.completion().is_empty()) {
            return Ok(());
        }
        match self.ring.submit_and_wait(wait.into()) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::EBUSY)) => Err(error),
            _ => Ok(()),
        }
    }

    fn queue_waiting(&mut self, most: usize) {
        for _ in 0..most {
            let Some(mut read) = self.waiting.pop_front() else { return };
            let cover = Cover::of(&mut read, GROUP_SECTORS * SECTOR);
            let Some(slot) = self.take_run(cover.len / SECTOR) else { return self.waiting.push_front(read) };
            let (file, len) = (types::Fixed(read.ticket.file.0), cover.len as u32);
            let target = self.arena.as_mut_ptr().wrapping_add(slot * SECTOR);
            let entry = match self.arena_registered {
                true => opcode::ReadFixed::new(file, target, len, 0).offset(cover.offset).build(),
                false => opcode::Read::new(file, target, len).offset(cover.offset).build(),
            };
            // SAFETY: the run is this read's alone until it completes, and the arena outlives it.
            let queued = unsafe { self.ring.submission().push(&entry.user_data(slot as u64)) };
            assert!(queued.is_ok(), "the queue has an entry for every sector of the arena");
            self.in_flight[slot] = Some((read, cover));
            self.in_flight_count += 1;
        }
    }

    fn take_run(&mut self, sectors: usize) -> Option<usize> {
        self.free.iter_mut().enumerate().find_map(|(group, free)| {
            let starts = (1..sectors).fold(*free, |starts, shift| starts & *free >> shift);
            (starts != 0).then(|| {
                *free &= !(run_mask(sectors) << starts.trailing_zeros());
                group * GROUP_SECTORS + starts.trailing_zeros() as usize
            })
        })
    }
}

fn run_mask(sectors: usize) -> u64 {
    u64::MAX >> (GROUP_SECTORS - sectors)
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.in_flight_count > 0 {
            if self.enter(true).is_err() {
                return;
            }
            self.in_flight_count -= self.ring.completion().count();
        }
        // SAFETY: no read is in flight, and the arena is not used again.
        unsafe { ManuallyDrop::drop(&mut self.arena) };
    }
}
