//! Connections, and running statements on them through outages.

use std::{error::Error as _, sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use farwalk_namei::{Errno, Error, Result};
use foldhash::HashMap;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_postgres::{
    Client, Row, Statement,
    error::SqlState,
    types::{FromSql, ToSql},
};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::DatabaseUrl;
use crate::tenure::{Tenure, deposed};

/// How long a statement may go unanswered before its connection is taken for dead.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Each is tried by itself, and a database that does not know one does without it.
const SETTINGS: [&str; 10] = [
    "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
    // A server that stops in the middle of a batch must not keep its successor waiting.
    "SET idle_in_transaction_session_timeout = 5000",
    // Nor may a statement stay, and hold its locks, once its server has gone.
    "SET client_connection_check_interval = 1000",
    "SET tcp_keepalives_idle = 5",
    "SET tcp_keepalives_interval = 1",
    "SET tcp_keepalives_count = 5",
    // The primary key is always the right way, also in a plan that was made while the table was empty.
    "SET enable_seqscan = off",
    "SET enable_bitmapscan = off",
    "SET plan_cache_mode = force_generic_plan",
    "SET jit = off",
];

pub(super) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];
pub(super) type Query<'a> = (&'static str, Parameters<'a>);

/// Makes connections to one database.
pub(super) struct Connector {
    url: DatabaseUrl,
    tls: MakeRustlsConnect,
}

impl Connector {
    pub(super) async fn new(url: DatabaseUrl) -> Result<Arc<Self>> {
        crate::blocking(move || Ok(Arc::new(Self { tls: url.tls()?, url }))).await
    }

    /// Every failure is an `ENOTCONN`.
    pub(super) async fn connect(&self) -> Result<Connection> {
        let (client, driver) = self.url.config.connect(self.tls.clone()).await.map_err(|error| {
            let cause = explain(&error);
            let advice = if cause.contains("TLS") { "; see sslmode and sslrootcert in docs/cluster.md" } else { "" };
            Error::new(Errno::ENOTCONN, format_args!("{cause}{advice}"))
        })?;
        let driver = AbortOnDropHandle::new(tokio::spawn(driver));
        join_all(SETTINGS.map(|setting| client.batch_execute(setting))).await;
        Ok(Connection { client, prepared: HashMap::default(), _driver: driver })
    }
}

/// Dropping it closes its socket.
pub(super) struct Connection {
    pub(super) client: Client,
    prepared: HashMap<&'static str, Statement>,
    _driver: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Connection {
    /// Runs the queries as one transaction, in one round trip, and returns the rows of the last.
    pub(super) async fn run(&mut self, queries: &[Query<'_>]) -> Result<Vec<Row>> {
        for (sql, _) in queries {
            if !self.prepared.contains_key(sql) {
                self.prepared.insert(sql, self.client.prepare(sql).await.map_err(failure)?);
            }
        }
        let mut running = Vec::new();
        for (sql, parameters) in queries {
            running.push(self.client.query(&self.prepared[sql], parameters));
        }
        // A request is sent when its future is first polled, and these are polled in order.
        let (began, results, committed) = match queries.len() {
            1 => (Ok(()), join_all(running).await, Ok(())),
            _ => {
                futures::join!(
                    self.client.batch_execute("BEGIN"),
                    join_all(running),
                    self.client.batch_execute("COMMIT")
                )
            }
        };
        let rows = results.into_iter().try_fold(Vec::new(), |_, rows| rows);
        began.and(rows).and_then(|rows| committed.map(|()| rows)).map_err(failure)
    }
}

/// Up to a number of connections, made as they are needed.
pub(super) struct Pool {
    pub(super) connector: Arc<Connector>,
    idle: Mutex<Vec<Connection>>,
    turns: Semaphore,
}

impl Pool {
    pub(super) fn new(connector: Arc<Connector>, size: usize) -> Self {
        Self { connector, idle: Mutex::default(), turns: Semaphore::new(size) }
    }

    /// Tries once. After an `ENOTCONN` the transaction may have committed, or may yet.
    pub(super) async fn attempt(&self, queries: &[Query<'_>], patience: Duration) -> Result<Vec<Row>> {
        let _turn = self.turns.acquire().await.map_err(|_| Error::new(Errno::ENOTCONN, "the store is closed"))?;
        let result = within(patience, async {
            let idle = std::iter::from_fn(|| self.idle.lock().pop()).find(|idle| !idle.client.is_closed());
            let mut connection = match idle {
                Some(connection) => connection,
                None => self.connector.connect().await?,
            };
            let rows = connection.run(queries).await?;
            self.idle.lock().push(connection);
            Ok(rows)
        })
        .await;
        // What broke this connection has most likely broken the others.
        result.inspect_err(|_| self.idle.lock().clear())
    }

    /// Tries for as long as `tenure` lasts, so the queries must be safe to repeat.
    pub(super) async fn persist(&self, queries: &[Query<'_>], tenure: &Tenure) -> Result<Vec<Row>> {
        let attempts = async {
            let pauses = ExponentialBuilder::new().with_min_delay(Duration::from_millis(5)).with_jitter();
            let (mut pauses, mut patience) = (pauses.with_max_delay(LONGEST_PAUSE).build(), PATIENCE);
            loop {
                match self.attempt(queries, patience).await {
                    Err(error) if error.errno() == Errno::ENOTCONN => tracing::debug!(%error, "trying again"),
                    result => return result,
                }
                patience = (patience * 2).min(PATIENCE * 6);
                tokio::time::sleep(pauses.next().unwrap_or(LONGEST_PAUSE)).await;
            }
        };
        tokio::select! {
            biased;
            () = tenure.over() => Err(deposed()),
            result = attempts => tenure.check().and(result),
        }
    }

    pub(super) fn close(&self) {
        self.turns.close();
        self.idle.lock().clear();
    }
}

pub(super) async fn within<T>(patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let result = tokio::time::timeout(patience, work).await;
    result.unwrap_or_else(|_| Err(Error::new(Errno::ENOTCONN, "the database does not answer")))
}

pub(super) fn column<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T> {
    row.try_get(index).map_err(|error| Error::new(Errno::EIO, explain(&error)))
}

/// `ENOTCONN` stands for all that may pass: a lost connection, a restart, a serialization failure.
pub(super) fn failure(error: tokio_postgres::Error) -> Error {
    let errno = match error.code() {
        None => Errno::ENOTCONN,
        Some(&SqlState::DISK_FULL) => Errno::ENOSPC,
        Some(state) if ["08", "25", "40", "53", "55P03", "57"].iter().any(|class| state.code().starts_with(class)) => {
            Errno::ENOTCONN
        }
        Some(_) => Errno::EIO,
    };
    Error::new(errno, format_args!("PostgreSQL: {}", explain(&error)))
}

/// Leaves out the database's details, which may quote rows.
pub(super) fn explain(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
