//! The `Status` call.

use farwalk_fsstore::{Store, engine::Peer};
use farwalk_namei::Result;
use farwalk_proto::v1::{ServerStatus, StatusResponse};

use super::Ownership;

impl Ownership {
    /// The servers, and which of them has each of `exports`. No other export is named.
    pub(crate) async fn status(&self, mut exports: Vec<String>) -> Result<StatusResponse> {
        let peers = match self {
            Self::Shared { cluster, .. } => cluster.surveyor.database.survey().await?,
            Self::Sole { address, .. } => {
                let (address, version) = (address.clone(), env!("CARGO_PKG_VERSION").into());
                let servers = vec![ServerStatus { address, version, exports, overdue: false }];
                return Ok(StatusResponse { servers, unowned: Vec::new() });
            }
        };
        let server = |Peer { address, version, owns, is_overdue, .. }: Peer| {
            let address = address?;
            let exports = exports.extract_if(.., |name| owns.contains(&Store::map_of_export(name))).collect();
            Some(ServerStatus { address, version, exports, overdue: is_overdue })
        };
        let servers = peers.into_iter().filter_map(server).collect();
        Ok(StatusResponse { servers, unowned: exports })
    }
}
