//! Large arrays that are read at random.

#![allow(unsafe_code)]

/// A vector on huge pages, where the system has them: a build otherwise spends much of its time on TLB misses.
pub(super) fn huge_vec<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut values = Vec::<T>::with_capacity(len);
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let padding = values.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        let bytes = (len * size_of::<T>()).saturating_sub(padding) / HUGE_PAGE * HUGE_PAGE;
        if bytes > 0 {
            // SAFETY: the range lies inside the allocation, and this advice changes no contents.
            unsafe { libc::madvise(values.as_mut_ptr().wrapping_byte_add(padding).cast(), bytes, libc::MADV_HUGEPAGE) };
        }
    }
    values.resize(len, value);
    values
}
