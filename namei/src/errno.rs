//! The causes of failure.

use std::fmt;

macro_rules! errnos {
    ($($name:ident = $code:literal, $text:literal;)*) => {
        /// Why an operation failed. The numbers are Linux's, on the wire too.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[allow(clippy::upper_case_acronyms, reason = "these are the names that everyone knows")]
        pub enum Errno {
            $(#[doc = $text] $name = $code,)*
        }

        impl Errno {
            /// The errno with this number, or `EIO` if farwalk has none.
            pub fn from_code(code: i32) -> Self {
                match code {
                    $($code => Self::$name,)*
                    _ => Self::EIO,
                }
            }

            /// The symbolic name, such as `ENOENT`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }

            fn text(self) -> &'static str {
                match self {
                    $(Self::$name => $text,)*
                }
            }
        }
    };
}

errnos! {
    EPERM = 1, "Operation not permitted";
    ENOENT = 2, "No such file or directory";
    EINTR = 4, "Interrupted";
    EIO = 5, "Input/output error";
    ENXIO = 6, "No such device or address";
    E2BIG = 7, "Request too large";
    EBADF = 9, "Bad file handle";
    EAGAIN = 11, "Resource temporarily unavailable";
    EACCES = 13, "Permission denied";
    EBUSY = 16, "Device or resource busy";
    EEXIST = 17, "File exists";
    EXDEV = 18, "Invalid cross-device link";
    ENOTDIR = 20, "Not a directory";
    EISDIR = 21, "Is a directory";
    EINVAL = 22, "Invalid argument";
    EMFILE = 24, "Too many open files";
    ETXTBSY = 26, "Text file busy";
    EFBIG = 27, "File too large";
    ENOSPC = 28, "No space left on device";
    EROFS = 30, "Read-only file system";
    EMLINK = 31, "Too many links";
    ERANGE = 34, "Out of range";
    EDEADLK = 35, "Gave up waiting for a lock";
    ENAMETOOLONG = 36, "File name too long";
    ENOLCK = 37, "Lock not held";
    ENOTEMPTY = 39, "Directory not empty";
    ELOOP = 40, "Too many levels of symbolic links";
    ENODATA = 61, "No such attribute";
    EPROTO = 71, "Protocol error";
    ENOTSUP = 95, "Operation not supported";
    ENOTCONN = 107, "Server unreachable";
    ETIMEDOUT = 110, "Timed out";
    ESTALE = 116, "Stale file handle";
    EDQUOT = 122, "Disk quota exceeded";
    EKEYREJECTED = 129, "Access refused";
}

impl Errno {
    /// The number that Linux gives this errno.
    pub fn code(self) -> i32 {
        self as i32
    }

    /// Fails with this errno if `condition` holds.
    #[doc(hidden)]
    #[inline]
    pub fn when(self, condition: bool) -> crate::Result<()> {
        if condition { Err(self.into()) } else { Ok(()) }
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}
