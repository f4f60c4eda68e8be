//! Reads of the tree, which block, made from async code.
//!
//! Changing threads costs more than a read of cached pages does. Concurrent reads therefore queue,
//! and a few threads each take all that are waiting.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::{Errno, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::tree::{self, Table, Tree, failure};
use crate::{
    blocking,
    engine::{Key, Reader, Row, Span},
};

/// A thread is added for each so many reads that wait, so that a slow disk is still kept busy.
const READS_PER_THREAD: usize = 32;
const MAX_THREADS: usize = 16;

/// The queue is bounded by the calls in flight, each of which waits for its read.
#[derive(Default)]
struct Queue {
    waiting: Vec<Get>,
    threads: usize,
}

type Get = (Vec<Key>, oneshot::Sender<Result<Vec<Option<Bytes>>>>);

/// One table of the tree, as it is at each read.
#[derive(Clone)]
pub(super) struct TreeReader {
    tree: Arc<Tree>,
    pub(super) table: Arc<str>,
    queue: Arc<Mutex<Queue>>,
}

impl TreeReader {
    pub(super) fn new(tree: Arc<Tree>, table: &str) -> Self {
        Self { tree, table: table.into(), queue: Arc::default() }
    }

    fn serve_queue(&self) {
        loop {
            let gets = {
                let mut queue = self.queue.lock();
                if queue.waiting.is_empty() {
                    queue.threads -= 1;
                    return;
                }
                let share = queue.waiting.len().min(READS_PER_THREAD);
                queue.waiting.drain(..share).collect::<Vec<_>>()
            };
            let read_all = |table| gets.iter().map(|(keys, _)| tree::get(&table, keys)).collect::<Result<Vec<_>, _>>();
            // redb may panic on a damaged page, and the count of threads must stay right.
            let read = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.tree.read(&self.table, read_all)));
            match read.unwrap_or(Err(Errno::EIO.into())) {
                Ok(values) => {
                    gets.into_iter().zip(values).for_each(|((_, reply), values)| drop(reply.send(Ok(values))))
                }
                Err(error) => gets.into_iter().for_each(|(_, reply)| drop(reply.send(Err(error.clone())))),
            }
        }
    }
}

#[async_trait]
impl Reader for TreeReader {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        let (reply, values) = oneshot::channel();
        {
            let mut queue = self.queue.lock();
            queue.waiting.push((keys, reply));
            if queue.threads < MAX_THREADS && queue.waiting.len() > queue.threads * READS_PER_THREAD {
                queue.threads += 1;
                let reader = self.clone();
                tokio::task::spawn_blocking(move || reader.serve_queue());
            }
        }
        values.await.map_err(|_| Errno::EIO)?
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        let reader = self.clone();
        blocking(move || reader.tree.read(&reader.table, |table| tree::range(&table, &span, limit))).await
    }
}

/// One table as it was at one moment. An open table keeps its read transaction alive.
pub(super) struct FrozenTable(pub(super) Arc<Table>);

#[async_trait]
impl Reader for FrozenTable {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        let table = self.0.clone();
        blocking(move || tree::get(&table, &keys).map_err(failure)).await
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        let table = self.0.clone();
        blocking(move || tree::range(&table, &span, limit).map_err(failure)).await
    }
}
