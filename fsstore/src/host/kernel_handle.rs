//! The kernel's own file handles, for which rustix has no calls.
//!
//! A handle holds the inode's generation, so it tells a file from an earlier one that had the same
//! inode number. A birth time is too coarse for that: ext4 reuses a number within microseconds.

#![allow(unsafe_code, reason = "two system calls that only libc offers")]

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::io::Errno;
use smallvec::SmallVec;

/// `MAX_HANDLE_SZ`.
const MAX_BYTES: usize = 128;

/// `struct file_handle`, with room for the longest.
#[repr(C)]
struct Buffer {
    length: u32,
    kind: i32,
    bytes: [u8; MAX_BYTES],
}

/// The handle's type, in one byte, and then its bytes. Empty if the file system has no handles.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct KernelHandle(pub(super) SmallVec<[u8; 16]>);

impl KernelHandle {
    pub(super) fn of(fd: BorrowedFd<'_>) -> Self {
        // Since Linux 6.5, a file system that cannot open by handle may still identify by one.
        Self::ask(fd, 0).or_else(|| Self::ask(fd, libc::AT_HANDLE_FID)).unwrap_or_default()
    }

    fn ask(fd: BorrowedFd<'_>, flags: libc::c_int) -> Option<Self> {
        let mut buffer = Buffer { length: MAX_BYTES as u32, kind: 0, bytes: [0; MAX_BYTES] };
        let (mut mount_id, flags): (libc::c_int, _) = (0, flags | libc::AT_EMPTY_PATH);
        // SAFETY: the path is a C string, `buffer` is laid out as a `file_handle` with the room that
        // its `length` states, and all three outlive the call.
        let status = unsafe {
            let (buffer, mount_id) = (&raw mut buffer, &raw mut mount_id);
            libc::syscall(libc::SYS_name_to_handle_at, fd.as_raw_fd(), c"".as_ptr(), buffer, mount_id, flags)
        };
        let bytes = buffer.bytes.get(..buffer.length as usize).filter(|_| status == 0)?;
        Some(Self([buffer.kind as u8].into_iter().chain(bytes.iter().copied()).collect()))
    }

    /// A path-only descriptor for the file, wherever on the file system of `mount` it now is. Only
    /// root may ask. The file may lie outside the export.
    pub(super) fn open(&self, mount: BorrowedFd<'_>) -> Result<OwnedFd, Errno> {
        let (kind, bytes) = self.0.split_first().ok_or(Errno::INVAL)?;
        let mut buffer = Buffer { length: bytes.len() as u32, kind: (*kind).into(), bytes: [0; MAX_BYTES] };
        buffer.bytes.get_mut(..bytes.len()).ok_or(Errno::INVAL)?.copy_from_slice(bytes);
        let flags = libc::O_PATH | libc::O_CLOEXEC;
        // SAFETY: `buffer` is laid out as a `file_handle` of `length` bytes, and outlives the call.
        let fd = unsafe { libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw mut buffer, flags) };
        if fd < 0 {
            return Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO));
        }
        // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
        Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
    }
}
