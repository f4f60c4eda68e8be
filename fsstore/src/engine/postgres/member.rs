//! The processes that use a database, each under a lease on the database's clock.
//!
//! A member renews its row. Anyone may delete a row whose time is up, which frees that member's
//! maps; the row's lock decides between the two. An id is never used again.

use std::{sync::Arc, time::Duration};

use farwalk_namei::Result;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{
    Postgres,
    pool::{PATIENCE, Pool, Query, column},
};
use crate::tenure::{Lease, Moment, Tenure};

const RENEW_EVERY: Duration = Duration::from_millis(500);
/// Leaves time within a lease to try other connections.
const RENEW_PATIENCE: Duration = Duration::from_secs(2);
/// A server that has not renewed for this long is probably gone.
const OVERDUE: Duration = Duration::from_secs(2);

const JOIN: &str = "INSERT INTO farwalk_members (id, role, address, version, offers, expires)
    VALUES ($1, $2, $3, $4, $5, now() + $6::int8 * interval '1 millisecond')";
/// A renewal that was given up may still be applied, after a later one.
const RENEW: &str = "UPDATE farwalk_members
    SET offers = $2, expires = GREATEST(expires, now() + $3::int8 * interval '1 millisecond')
    WHERE id = $1 RETURNING id";
const LEAVE: &str = "DELETE FROM farwalk_members WHERE id = $1";
pub(super) const EXPEL: &str = "DELETE FROM farwalk_members WHERE expires < now()";
pub(super) const READERS: &str = "SELECT id FROM farwalk_members WHERE role = 'reader' LIMIT 1";
const SURVEY: &str = "SELECT id, role, address, version, offers,
        ARRAY(SELECT name FROM farwalk_maps WHERE owner = member.id),
        (extract(epoch FROM expires - now()) * 1000)::int8
    FROM farwalk_members AS member ORDER BY address, id";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Server,
    /// A backup or a check.
    Reader,
    /// A restore.
    Writer,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Server => "server",
            Self::Reader => "reader",
            Self::Writer => "writer",
        }
    }

    /// A server's is a little longer than a client's default lease, which is then never cut short.
    fn term(self) -> Duration {
        Duration::from_secs(if self == Self::Server { 6 } else { 30 })
    }
}

/// A member, as the database sees it.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    /// It is different each time that a process joins.
    pub id: i64,
    /// Where clients reach it, if it is a server.
    pub address: Option<String>,
    /// Its version of farwalk.
    pub version: String,
    /// The maps that it is willing to own.
    pub offers: Vec<String>,
    /// The maps that it owns, in order.
    pub owns: Vec<String>,
    /// It has missed several renewals, though its lease still runs.
    pub is_overdue: bool,
}

/// This process's membership. It is renewed until it is dropped.
pub struct Member {
    pub(super) database: Postgres,
    renewed: Arc<Renewed>,
}

/// What a member shares with the task that renews it.
struct Renewed {
    id: i64,
    term: Duration,
    offers: Mutex<Vec<String>>,
    lease: Arc<Lease>,
    /// A connection of its own, so that a renewal never queues behind other work.
    pool: Pool,
    leaving: CancellationToken,
    gone: CancellationToken,
}

impl Member {
    pub(super) async fn join(database: &Postgres, role: Role, address: String, offers: Vec<String>) -> Result<Self> {
        let (id, term, asked) = (super::random_id()?, role.term(), Moment::now());
        let (pool, version) = (Pool::new(database.pool().connector.clone(), 1), env!("CARGO_PKG_VERSION"));
        let join: Query<'_> = (JOIN, &[&id, &role.name(), &address, &version, &offers, &(term.as_millis() as i64)]);
        pool.attempt(&[join], PATIENCE).await?;
        let (leaving, gone) = (database.0.closing.child_token(), CancellationToken::new());
        let renewed = Arc::new(Renewed { id, term, offers: offers.into(), lease: Arc::default(), pool, leaving, gone });
        renewed.lease.extend(asked, term);
        database.0.members.spawn(renewed.clone().stay());
        Ok(Self { database: database.clone(), renewed })
    }

    /// Its [`Peer::id`].
    pub fn id(&self) -> i64 {
        self.renewed.id
    }

    /// Whether its lease runs.
    pub fn is_current(&self) -> bool {
        !self.renewed.lease.left().is_zero()
    }

    /// Whether others have ended the membership, so that the process must join again.
    pub fn is_expelled(&self) -> bool {
        self.renewed.gone.is_cancelled()
    }

    /// Sets its [`Peer::offers`], from the next renewal on.
    pub fn offer(&self, maps: Vec<String>) {
        *self.renewed.offers.lock() = maps;
    }

    pub(super) fn tenure(&self) -> Arc<Tenure> {
        Tenure::new(self.renewed.lease.clone())
    }

    /// Gives up all its claims at once.
    pub async fn leave(&self) {
        self.renewed.leaving.cancel();
        self.renewed.gone.cancelled().await;
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.renewed.leaving.cancel();
    }
}

impl Renewed {
    async fn stay(self: Arc<Self>) {
        let _gone = self.gone.clone().drop_guard();
        let is_leaving = self.leaving.run_until_cancelled(self.renew_until_expelled()).await.is_none();
        self.lease.end();
        if is_leaving && let Err(error) = self.pool.attempt(&[(LEAVE, &[&self.id])], RENEW_PATIENCE).await {
            tracing::warn!(%error, "cannot give up the lease in the database; it will run out");
        }
    }

    async fn renew_until_expelled(&self) {
        let (term_ms, mut is_failing) = (self.term.as_millis() as i64, false);
        loop {
            tokio::time::sleep(if is_failing { RENEW_EVERY / 5 } else { RENEW_EVERY }).await;
            let (asked, offers) = (Moment::now(), self.offers.lock().clone());
            let renewal = self.pool.attempt(&[(RENEW, &[&self.id, &offers, &term_ms])], RENEW_PATIENCE).await;
            match &renewal {
                Ok(rows) if rows.is_empty() => return,
                Ok(_) => self.lease.extend(asked, self.term),
                Err(error) if !is_failing => tracing::warn!(%error, "cannot renew the lease in the database"),
                Err(_) => {}
            }
            if std::mem::replace(&mut is_failing, renewal.is_err()) && !is_failing {
                tracing::info!("the database answers again");
            }
        }
    }
}

impl Postgres {
    /// Joins as a server that clients reach at `address`.
    pub async fn join(&self, address: String, offers: Vec<String>) -> Result<Member> {
        Member::join(self, Role::Server, address, offers).await
    }

    /// Expels the members whose leases are over, and returns the others in order of address.
    pub async fn survey(&self) -> Result<Vec<Peer>> {
        let mut rows = self.0.control.attempt(&[(SURVEY, &[])], RENEW_PATIENCE).await?;
        if rows.iter().any(|row| column(row, 6).is_ok_and(|left: i64| left < 0)) {
            rows = self.0.control.attempt(&[(EXPEL, &[]), (SURVEY, &[])], RENEW_PATIENCE).await?;
        }
        let peer = |row: &tokio_postgres::Row| {
            let is_server = column::<&str>(row, 1)? == Role::Server.name();
            let left = Duration::from_millis(column::<i64>(row, 6)?.max(0) as u64);
            let mut owns: Vec<String> = column(row, 5)?;
            owns.sort();
            Ok(Peer {
                id: column(row, 0)?,
                address: Some(column(row, 2)?).filter(|_| is_server),
                version: column(row, 3)?,
                offers: column(row, 4)?,
                owns,
                is_overdue: left + OVERDUE < Role::Server.term(),
            })
        };
        rows.iter().map(peer).collect()
    }
}
