//! Errors as gRPC statuses.

use bytes::Bytes;
use farwalk_namei::{Errno, Error};
use prost::Message;
use tonic::{Code, Status};

use crate::v1;

const ERROR_TYPE: &str = "type.googleapis.com/farwalk.v1.Error";
/// A status travels in headers, of which clients take as little as 8 KiB. No valid name is cut.
const MAX_TEXT: usize = 256;

/// `google.rpc.Status`, which gRPC libraries expect in a status's details.
#[derive(Clone, PartialEq, Message)]
struct RichStatus {
    #[prost(int32, tag = 1)]
    code: i32,
    #[prost(string, tag = 2)]
    message: String,
    #[prost(message, repeated, tag = 3)]
    details: Vec<Any>,
}

/// `google.protobuf.Any`.
#[derive(Clone, PartialEq, Message)]
struct Any {
    #[prost(string, tag = 1)]
    type_url: String,
    #[prost(bytes = "bytes", tag = 2)]
    value: Bytes,
}

impl From<v1::Error> for Status {
    fn from(mut error: v1::Error) -> Self {
        error.component.truncate(MAX_TEXT);
        error.detail.truncate(error.detail.floor_char_boundary(2 * MAX_TEXT));
        let details = vec![Any { type_url: ERROR_TYPE.into(), value: error.encode_to_vec().into() }];
        let error = Error::from(error);
        let (code, mut message) = (nearest_code(error.errno()), error.to_string());
        message.truncate(message.floor_char_boundary(3 * MAX_TEXT));
        let rich = RichStatus { code: code.into(), message: message.clone(), details };
        Self::with_details(code, message, rich.encode_to_vec().into())
    }
}

/// The error in a status's details or, for one that gRPC itself made, the nearest errno.
impl From<Status> for v1::Error {
    fn from(status: Status) -> Self {
        let details = RichStatus::decode(status.details()).unwrap_or_default().details;
        let ours = details.into_iter().find(|detail| detail.type_url == ERROR_TYPE);
        ours.and_then(|detail| Self::decode(detail.value).ok()).unwrap_or_else(|| {
            let errno = match status.code() {
                Code::OutOfRange => Errno::E2BIG,
                Code::Unimplemented => Errno::EPROTO,
                _ => Errno::ENOTCONN,
            };
            Error::new(errno, status.message()).into()
        })
    }
}

fn nearest_code(errno: Errno) -> Code {
    use Errno::*;
    match errno {
        ENOENT | ENODATA | ESTALE => Code::NotFound,
        EEXIST => Code::AlreadyExists,
        EACCES | EPERM | EROFS => Code::PermissionDenied,
        EKEYREJECTED => Code::Unauthenticated,
        EINVAL | ENAMETOOLONG | EBADF | EPROTO => Code::InvalidArgument,
        ERANGE | EFBIG | ENXIO => Code::OutOfRange,
        ENOSPC | EDQUOT | EMFILE | EMLINK | E2BIG | EAGAIN => Code::ResourceExhausted,
        EDEADLK | ENOLCK => Code::Aborted,
        ENOTSUP => Code::Unimplemented,
        ENOTCONN => Code::Unavailable,
        ETIMEDOUT => Code::DeadlineExceeded,
        EINTR => Code::Cancelled,
        EIO => Code::Internal,
        _ => Code::FailedPrecondition,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_errno_survives_a_status_and_has_its_name_in_the_proto() {
        for errno in (0..200).map(Errno::from_code) {
            let error = Error::new(errno, "why").at(b"R\xe9sa");
            let sent = v1::Error::from(error.clone());
            assert_eq!(sent.errno().as_str_name(), format!("ERRNO_{}", errno.name()));
            assert_eq!(Error::from(v1::Error::from(Status::from(sent))), error);
        }
    }
}
