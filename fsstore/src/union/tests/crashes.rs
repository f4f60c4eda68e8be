//! A crash after each commit of a copy and its change.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering::SeqCst},
};

use async_trait::async_trait;
use bytes::Bytes;
use farwalk_namei::{Errno, Result};

use super::Layered;
use crate::{
    FileSystem, Store, WritePosition,
    engine::{Batch, Database, Engine, Key, Reader, Row, Span},
};

/// Lets so many more commits reach the disk.
struct Doomed<T: ?Sized>(Arc<T>, Arc<AtomicI64>);

#[async_trait]
impl Database for Doomed<dyn Database> {
    async fn engine(&self, name: &str) -> Result<Arc<dyn Engine>> {
        Ok(Arc::new(Doomed(self.0.engine(name).await?, self.1.clone())))
    }

    async fn names(&self) -> Result<Vec<String>> {
        self.0.names().await
    }

    async fn close(&self) {
        self.0.close().await;
    }
}

#[async_trait]
impl Reader for Doomed<dyn Engine> {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        self.0.get(keys).await
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        self.0.range(span, limit).await
    }
}

#[async_trait]
impl Engine for Doomed<dyn Engine> {
    async fn commit(&self, batch: Batch) -> Result<()> {
        Errno::EIO.when(self.1.fetch_sub(1, SeqCst) <= 0)?;
        self.0.commit(batch).await
    }

    async fn snapshot(&self) -> Result<Box<dyn Reader>> {
        self.0.snapshot().await
    }
}

#[tokio::test]
async fn after_a_crash_at_any_commit_the_file_is_the_original_or_the_changed_copy() {
    const PLACES: [u64; 3] = [0, 1 << 24, 1 << 25];
    for commits in 0.. {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(folder.path().join("base/a/b")).unwrap();
        let file = std::fs::File::create(folder.path().join("base/a/b/f")).unwrap();
        PLACES.into_iter().for_each(|at| std::os::unix::fs::FileExt::write_all_at(&file, b"base", at).unwrap());
        let (left, store) = (Arc::new(AtomicI64::new(i64::MAX)), Layered::store_in(&folder).await);
        let database = Arc::new(Doomed(store.database.clone(), left.clone()));
        let union = Layered::on(Store { database, ..store }, folder).await;

        let ino = union.ino("a/b/f").await;
        left.store(commits, SeqCst);
        let acknowledged = union.write(ino, WritePosition::At(0), "ours").await.is_ok();
        union.upper.close().await;
        let union = union.restart(|_| ()).await;
        assert_eq!(union.ino("a/b/f").await, ino);
        for at in PLACES {
            let expected = if at == 0 && acknowledged { "ours" } else { "base" };
            assert_eq!(union.fs.read(ino, at, 4).await.unwrap().1, expected, "after {commits} commits");
        }
        union.write(ino, WritePosition::End, "!").await.unwrap();
        assert_eq!(union.restart(|_| ()).await.attr("a/b/f").await.size, PLACES[2] + 5);
        if acknowledged {
            return assert!(commits > PLACES.len() as i64, "the copy should take several commits");
        }
    }
}
