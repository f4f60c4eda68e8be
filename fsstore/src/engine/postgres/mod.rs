//! The shared database: PostgreSQL. docs/cluster.md has its tables and its rules.
//!
//! | module | holds |
//! |---|---|
//! | `url`, `pool` | reaching the database |
//! | `schema` | the tables |
//! | `member`, `claim` | who is alive, and who owns which map |
//! | `map`, `snapshot` | reading and writing records |

mod claim;
mod map;
mod member;
mod pool;
mod schema;
mod snapshot;
mod url;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use farwalk_namei::{Errno, Error, Result};
use foldhash::HashMap;
use tokio::sync::Mutex;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use self::{
    claim::Claim,
    member::{Member, Peer},
    url::DatabaseUrl,
};
use self::{
    member::Role,
    pool::{Connector, PATIENCE, Pool, column, within},
    schema::Identity,
};
use super::{Database, Engine, Reader};

const CONNECTIONS: usize = 8;
/// How long closing waits for members to sign off.
const FAREWELL: Duration = Duration::from_secs(1);

const NAMES: &str = "SELECT name FROM farwalk_maps AS named
    WHERE (SELECT key FROM farwalk_records WHERE map = named.id ORDER BY key LIMIT 1) IS NOT NULL";

/// A database that several processes share. Clones share its connections.
#[derive(Clone)]
pub struct Postgres(Arc<Shared>);

struct Shared {
    identity: Identity,
    /// For records.
    pool: Pool,
    /// For members and claims, which must not wait behind records.
    control: Pool,
    writer: Mutex<Option<Writer>>,
    members: TaskTracker,
    closing: CancellationToken,
}

/// What [`Database::engine`] has claimed, and as whom.
type Writer = (Member, HashMap<String, Arc<Claim>>);

impl Postgres {
    /// Connects, and makes the tables if they are not there.
    pub async fn open(url: &DatabaseUrl) -> Result<Self> {
        let connector = Connector::new(url.clone()).await?;
        let connection = within(PATIENCE, connector.connect()).await?;
        Ok(Self(Arc::new(Shared {
            identity: within(PATIENCE * 6, schema::prepare(&connection.client)).await?,
            pool: Pool::new(connector.clone(), CONNECTIONS),
            control: Pool::new(connector, 2),
            writer: Mutex::default(),
            members: TaskTracker::new(),
            closing: CancellationToken::new(),
        })))
    }

    /// Whether the database holds a store. Fails if it holds one that is not usable.
    pub async fn exists(url: &DatabaseUrl) -> Result<bool> {
        let connector = Connector::new(url.clone()).await?;
        within(PATIENCE, async { Ok(schema::inspect(&connector.connect().await?.client).await?.is_some()) }).await
    }

    fn pool(&self) -> &Pool {
        &self.0.pool
    }

    /// As it was when the database was opened.
    pub(crate) fn identity(&self) -> &Identity {
        &self.0.identity
    }

    pub(crate) async fn note_blob_store(&self) -> Result<()> {
        self.pool().attempt(&[("UPDATE farwalk_store SET has_blob_store = true", &[])], PATIENCE).await.map(drop)
    }
}

fn random_id() -> Result<i64> {
    getrandom::u64().map(|id| (id >> 1) as i64).map_err(|error| Error::new(Errno::EIO, error))
}

#[async_trait]
impl Database for Postgres {
    /// Claims the map until the database is closed. Servers use [`Member::claim`] instead.
    async fn engine(&self, name: &str) -> Result<Arc<dyn Engine>> {
        let mut writer = self.0.writer.lock().await;
        let (member, claims) = match &mut *writer {
            Some(writer) => writer,
            none => {
                none.insert((Member::join(self, Role::Writer, String::new(), Vec::new()).await?, HashMap::default()))
            }
        };
        if !claims.contains_key(name) {
            self.0.control.attempt(&[(member::EXPEL, &[])], PATIENCE).await?;
            let busy = || Error::new(Errno::EBUSY, "a running server or another restore has it; stop that one first");
            claims.insert(name.into(), member.claim(&[name.into()]).await?.ok_or_else(busy)?);
        }
        claims[name].engine(name).await
    }

    async fn names(&self) -> Result<Vec<String>> {
        let rows = self.pool().attempt(&[(NAMES, &[])], PATIENCE).await?;
        let mut names = rows.iter().map(|row| column(row, 0)).collect::<Result<Vec<String>>>()?;
        names.sort();
        Ok(names)
    }

    async fn snapshots(&self, names: &[String]) -> Result<Vec<Box<dyn Reader>>> {
        snapshot::take(self, names).await
    }

    async fn has_readers(&self) -> Result<bool> {
        Ok(!self.pool().attempt(&[(member::READERS, &[])], PATIENCE).await?.is_empty())
    }

    async fn close(&self) {
        self.0.closing.cancel();
        self.0.members.close();
        self.0.writer.lock().await.take();
        let _ = tokio::time::timeout(FAREWELL, self.0.members.wait()).await;
        self.0.pool.close();
        self.0.control.close();
    }
}
