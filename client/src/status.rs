//! The servers that share a store, and the exports that each owns.

use farwalk_proto::v1::{self, farwalk_service_client::FarwalkServiceClient};

use crate::{Client, Result, link::Dialed};

/// The servers of a store, as one of them sees it. A server with an embedded store is alone.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// In order of address.
    pub servers: Vec<ServerStatus>,
    /// The exports that no server owns at this moment.
    pub unowned: Vec<String>,
}

/// One server of a [`Status`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Where clients reach it.
    pub address: String,
    /// Its version of farwalk.
    pub version: String,
    /// The exports that it owns.
    pub exports: Vec<String>,
    /// It has stopped renewing its lease, and is about to lose its exports.
    pub is_overdue: bool,
}

/// Also gives the connection back, for a further call to the server that answered.
pub(crate) async fn ask(dialed: Dialed) -> Result<(Dialed, v1::StatusResponse), tonic::Status> {
    let answer = FarwalkServiceClient::new(dialed.channel.clone()).status(dialed.request(v1::StatusRequest {})).await?;
    Ok((dialed, answer.into_inner()))
}

impl Client {
    /// The servers, and which of them owns each export that this client may use. It opens no
    /// session, so a client from [`connect_lazily`](crate::Builder::connect_lazily) can ask while
    /// no export is being served.
    ///
    /// ```
    /// # farwalk_client::doctest!(|client| {
    /// assert_eq!(client.status().await?.servers[0].exports, ["default"]);
    /// # });
    /// ```
    pub async fn status(&self) -> Result<Status> {
        let (_, v1::StatusResponse { servers, unowned }) = self.link().ask_any(ask).await?;
        let server = |v1::ServerStatus { address, version, exports, overdue }| ServerStatus {
            address,
            version,
            exports,
            is_overdue: overdue,
        };
        Ok(Status { servers: servers.into_iter().map(server).collect(), unowned })
    }
}
