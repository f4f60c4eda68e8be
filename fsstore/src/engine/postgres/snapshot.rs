//! Views of maps at one moment, which need no claim on them.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::Result;
use tokio::sync::Mutex;

use super::{
    Postgres,
    map::{Found, GET, RANGE, rows, sql_limit},
    member::{Member, Role},
    pool::{Connection, PATIENCE, Query, column, failure, within},
};
use crate::{
    Tenure,
    engine::{Key, Reader, Row, Span},
};

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET idle_in_transaction_session_timeout = 0";

/// One open transaction, which all the views share.
struct Transaction {
    connection: Mutex<Connection>,
    /// While it is a member, no server deletes a blob.
    _reader: Member,
    tenure: Arc<Tenure>,
}

struct View {
    transaction: Arc<Transaction>,
    /// `None` if there is no such map.
    map: Option<i32>,
}

pub(super) async fn take(database: &Postgres, names: &[String]) -> Result<Vec<Box<dyn Reader>>> {
    // A server that has missed this reader deletes only blobs that were dead before it joined.
    let reader = Member::join(database, Role::Reader, String::new(), Vec::new()).await?;
    let connection = within(PATIENCE, async {
        let connection = database.pool().connector.connect().await?;
        connection.client.batch_execute(BEGIN).await.map_err(failure)?;
        Ok(connection)
    });
    let (connection, tenure) = (Mutex::new(connection.await?), reader.tenure());
    let transaction = Arc::new(Transaction { connection, _reader: reader, tenure });
    let mut views: Vec<Box<dyn Reader>> = Vec::new();
    for name in names {
        let found = transaction.run(("SELECT id FROM farwalk_maps WHERE name = $1", &[name])).await?;
        let map = found.first().map(|row| column(row, 0)).transpose()?;
        views.push(Box::new(View { transaction: transaction.clone(), map }));
    }
    Ok(views)
}

impl Transaction {
    /// A snapshot does not outlive its connection, so nothing is tried again.
    async fn run(&self, query: Query<'_>) -> Result<Vec<tokio_postgres::Row>> {
        let rows = within(PATIENCE * 6, self.connection.lock().await.run(&[query])).await?;
        self.tenure.check().map(|()| rows)
    }
}

#[async_trait]
impl Reader for View {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        let wanted: Vec<&[u8]> = keys.iter().map(|key| &**key).collect();
        Ok(Found::new(self.transaction.run((GET, &[&self.map, &wanted])).await?)?.values(&keys))
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        rows(self.transaction.run((RANGE, &[&self.map, &&*span.start, &&*span.end, &sql_limit(limit)])).await?)
    }
}
