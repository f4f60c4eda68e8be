//! An [`Engine`] in PostgreSQL: the records of one map, under one claim.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use farwalk_namei::{Errno, Result};
use foldhash::HashMap;
use tokio::sync::{Mutex, Semaphore, mpsc, oneshot};
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use super::{
    Postgres,
    pool::{Query, column},
    snapshot,
};
use crate::{
    engine::{Batch, Engine, Key, Reader, Row, Span},
    tenure::{Tenure, deposed},
};

/// So many queries for single keys run at a time. Gets that arrive meanwhile share the next one.
const GETS_IN_FLIGHT: usize = 2;
const GETS_PER_QUERY: usize = 256;

pub(super) const GET: &str = "SELECT key, value FROM farwalk_records WHERE map = $1 AND key = ANY($2)";
pub(super) const RANGE: &str =
    "SELECT key, value FROM farwalk_records WHERE map = $1 AND key >= $2 AND key < $3 ORDER BY key LIMIT $4";

/// Wraps a change so that it does nothing unless map `$1` is still at epoch `$2` and has seen no
/// batch after `$3`. The map's row stays locked until the commit, so a new owner waits for it.
macro_rules! fenced {
    ($change:literal) => {
        concat!(
            "WITH fence AS (UPDATE farwalk_maps SET batch = $3
                WHERE id = $1 AND epoch = $2 AND batch <= $3 AND owner IS NOT NULL RETURNING id),
             change AS (",
            $change,
            " RETURNING 1) SELECT id FROM fence"
        )
    };
}

const PUT: &str = fenced!(
    "INSERT INTO farwalk_records (map, key, value)
     SELECT fence.id, put.key, put.value FROM fence, unnest($4::bytea[], $5::bytea[]) AS put (key, value)
     ON CONFLICT (map, key) DO UPDATE SET value = excluded.value"
);
const DELETE: &str = fenced!("DELETE FROM farwalk_records WHERE map = (SELECT id FROM fence) AND key = ANY($4)");

type Get = (Vec<Key>, oneshot::Sender<Result<Vec<Option<Bytes>>>>);

pub(super) struct Map {
    database: Postgres,
    name: String,
    pub(super) id: i32,
    pub(super) epoch: i64,
    tenure: Arc<Tenure>,
    /// The number of the last batch that was sent. It is held for the length of a commit.
    last_batch: Mutex<i64>,
    gets: mpsc::Sender<Get>,
}

impl Map {
    pub(super) fn new(database: Postgres, name: String, id: i32, epoch: i64, tenure: Arc<Tenure>) -> Self {
        let (gets, queue) = mpsc::channel(4 * GETS_PER_QUERY);
        tokio::spawn(gather_gets(queue, database.clone(), id, tenure.clone()));
        Self { database, name, id, epoch, tenure, last_batch: Mutex::new(0), gets }
    }

    /// A batch whose answer was lost is sent again. That writes the same rows, and the fence stops
    /// a copy that arrives after the next batch.
    async fn write(&self, number: i64, batch: &Batch) -> Result<()> {
        let (mut keys, mut values, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
        for (key, value) in batch {
            if value.is_some() { &mut keys } else { &mut deleted }.push(&**key);
            values.extend(value.as_deref());
        }
        let (deletes, values) = (!deleted.is_empty(), Unlogged(values));
        let queries: [Query<'_>; 2] = [
            (PUT, &[&self.id, &self.epoch, &number, &keys, &values]),
            (DELETE, &[&self.id, &self.epoch, &number, &deleted]),
        ];
        if self.database.pool().persist(&queries[..1 + usize::from(deletes)], &self.tenure).await?.is_empty() {
            self.tenure.end();
            return Err(deposed());
        }
        Ok(())
    }
}

async fn gather_gets(mut queue: mpsc::Receiver<Get>, database: Postgres, id: i32, tenure: Arc<Tenure>) {
    let flights = Arc::new(Semaphore::new(GETS_IN_FLIGHT));
    while let Ok(flight) = flights.clone().acquire_owned().await {
        let mut gets = Vec::new();
        if queue.recv_many(&mut gets, GETS_PER_QUERY).await == 0 {
            return;
        }
        let (database, tenure) = (database.clone(), tenure.clone());
        tokio::spawn(async move {
            let keys: Vec<&[u8]> = gets.iter().flat_map(|(keys, _)| keys).map(|key| &**key).collect();
            let found = database.pool().persist(&[(GET, &[&id, &keys])], &tenure).await.and_then(Found::new);
            drop(flight);
            for (keys, reply) in gets {
                let _ = reply.send(found.as_ref().map(|found| found.values(&keys)).map_err(Clone::clone));
            }
        });
    }
}

/// The answer to [`GET`].
pub(super) struct Found(HashMap<Key, Bytes>);

impl Found {
    pub(super) fn new(found: Vec<tokio_postgres::Row>) -> Result<Self> {
        Ok(Self(rows(found)?.into_iter().collect()))
    }

    pub(super) fn values(&self, keys: &[Key]) -> Vec<Option<Bytes>> {
        keys.iter().map(|key| self.0.get(key).cloned()).collect()
    }
}

pub(super) fn rows(found: Vec<tokio_postgres::Row>) -> Result<Vec<Row>> {
    let bytes = |row: &tokio_postgres::Row, index| column::<&[u8]>(row, index).map(Bytes::copy_from_slice);
    found.iter().map(|row| Ok((bytes(row, 0)?, bytes(row, 1)?))).collect()
}

pub(super) fn sql_limit(limit: usize) -> i64 {
    limit.try_into().unwrap_or(i64::MAX)
}

#[async_trait]
impl Reader for Map {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        let (reply, answer) = oneshot::channel();
        self.gets.send((keys, reply)).await.map_err(|_| Errno::ENOTCONN)?;
        answer.await.map_err(|_| Errno::ENOTCONN)?
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        let query: Query<'_> = (RANGE, &[&self.id, &&*span.start, &&*span.end, &sql_limit(limit)]);
        rows(self.database.pool().persist(&[query], &self.tenure).await?)
    }
}

#[async_trait]
impl Engine for Map {
    async fn commit(&self, batch: Batch) -> Result<()> {
        let mut number = self.last_batch.lock().await;
        *number += 1;
        let Err(error) = self.write(*number, &batch).await else { return Ok(()) };
        // An earlier copy may still be on its way. An empty batch shuts it out; failing that,
        // nothing more may be read.
        *number += 1;
        if self.write(*number, &Batch::new()).await.is_err() {
            self.tenure.end();
        }
        Err(error)
    }

    async fn snapshot(&self) -> Result<Box<dyn Reader>> {
        let mut views = snapshot::take(&self.database, std::slice::from_ref(&self.name)).await?;
        Ok(views.pop().ok_or(Errno::EIO)?)
    }
}

/// The driver logs parameters at its debug level, and values hold file data and handle keys.
struct Unlogged<'a>(Vec<&'a [u8]>);

impl fmt::Debug for Unlogged<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} values", self.0.len())
    }
}

impl ToSql for Unlogged<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        self.0.to_sql(kind, out)
    }

    fn accepts(kind: &Type) -> bool {
        *kind == Type::BYTEA_ARRAY
    }

    to_sql_checked!();
}
