//! The list of calls, and how each travels on a `Session` stream.

use crate::v1::{self, session_request::Call, session_response::Answer};

/// Invokes `$macro!` with every unary call, as `(Name, method, Request, Response)`.
#[macro_export]
macro_rules! for_each_rpc {
    ($macro:ident) => {
        $macro! {
            (Lookup, lookup, LookupRequest, LookupResponse)
            (LookupMany, lookup_many, LookupManyRequest, LookupManyResponse)
            (LookupForNfsd, lookup_for_nfsd, LookupForNfsdRequest, LookupForNfsdResponse)
            (LookupComponent, lookup_component, LookupComponentRequest, LookupComponentResponse)
            (Relookup, relookup, RelookupRequest, RelookupResponse)
            (Release, release, ReleaseRequest, ReleaseResponse)
            (GetAttributes, get_attributes, GetAttributesRequest, GetAttributesResponse)
            (SetAttributes, set_attributes, SetAttributesRequest, SetAttributesResponse)
            (Access, access, AccessRequest, AccessResponse)
            (StatFs, stat_fs, StatFsRequest, StatFsResponse)
            (GetXattr, get_xattr, GetXattrRequest, GetXattrResponse)
            (ListXattrs, list_xattrs, ListXattrsRequest, ListXattrsResponse)
            (SetXattr, set_xattr, SetXattrRequest, SetXattrResponse)
            (RemoveXattr, remove_xattr, RemoveXattrRequest, RemoveXattrResponse)
            (List, list, ListRequest, ListResponse)
            (Scan, scan, ScanRequest, ScanResponse)
            (Make, make, MakeRequest, MakeResponse)
            (Link, link, LinkRequest, LinkResponse)
            (Remove, remove, RemoveRequest, RemoveResponse)
            (Rename, rename, RenameRequest, RenameResponse)
            (Open, open, OpenRequest, OpenResponse)
            (Read, read, ReadRequest, ReadResponse)
            (Write, write, WriteRequest, WriteResponse)
            (Allocate, allocate, AllocateRequest, AllocateResponse)
            (Seek, seek, SeekRequest, SeekResponse)
            (Lock, lock, LockRequest, LockResponse)
            (Renew, renew, RenewRequest, RenewResponse)
            (Prefetch, prefetch, PrefetchRequest, PrefetchResponse)
        }
    };
}

/// A request, paired with its response.
pub trait Rpc: prost::Message + Clone + Into<Call> + 'static {
    /// What the server answers.
    type Response: prost::Message + Into<Answer> + 'static;
    /// The call's name in the service.
    const NAME: &'static str;
    /// Its place in [`RPC_NAMES`].
    const INDEX: usize;

    /// Who asks.
    fn caller(&mut self) -> &mut Option<v1::Caller>;

    /// The response, unless `answer` is one to some other call.
    fn response(answer: Answer) -> Option<Self::Response>;
}

macro_rules! implement {
    ($(($name:ident, $method:ident, $request:ident, $response:ident))*) => {
        $(
            impl Rpc for v1::$request {
                type Response = v1::$response;
                const NAME: &'static str = stringify!($name);
                const INDEX: usize = Index::$name as usize;

                #[inline]
                fn caller(&mut self) -> &mut Option<v1::Caller> {
                    &mut self.caller
                }

                #[inline]
                fn response(answer: Answer) -> Option<Self::Response> {
                    if let Answer::$name(response) = answer { Some(response) } else { None }
                }
            }

            impl From<v1::$request> for Call {
                #[inline]
                fn from(request: v1::$request) -> Self {
                    Self::$name(request)
                }
            }

            impl From<v1::$response> for Answer {
                #[inline]
                fn from(response: v1::$response) -> Self {
                    Self::$name(response)
                }
            }
        )*

        enum Index {
            $($name,)*
        }

        /// The names of all unary calls.
        pub const RPC_NAMES: &[&str] = &[$(stringify!($name)),*];
    };
}

for_each_rpc!(implement);
