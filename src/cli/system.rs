//! The two things that the program asks of the C library.

#![allow(unsafe_code)]

use std::process::Child;

/// Makes freed memory go back to the system at once, so that resident memory follows what is in use.
pub fn return_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `mallopt` only sets thresholds of the allocator.
    unsafe {
        // Setting these also stops glibc from raising them as it goes.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}

/// Ends a child that leads its own process group, along with whatever it started.
pub fn kill_group(child: &mut Child) {
    #[cfg(target_os = "linux")]
    // SAFETY: `kill` touches no memory. A group's number is not reused while it has members.
    unsafe {
        libc::kill(-child.id().cast_signed(), libc::SIGKILL);
    }
    let _ = child.kill();
    let _ = child.wait();
}
