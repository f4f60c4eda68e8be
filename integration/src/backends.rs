//! What every database and every blob store must do, as checks that take any of them.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use farwalk_fsstore::engine::{self, Batch, Database, Engine, Pages, Reader};
use futures::{TryStreamExt, future::join_all};
use object_store::{ObjectStore, ObjectStoreExt, path::Path};
use rand::{RngExt, SeedableRng, rngs::StdRng};

type Model = BTreeMap<Bytes, Bytes>;

/// Checks a database that is empty. `open` opens it, and is called again after it has been closed.
pub async fn check_database<D: Database>(open: impl AsyncFn() -> D) {
    let database = open().await;
    let (one, other) = (database.engine("one").await.unwrap(), database.engine("other").await.unwrap());
    assert_holds(&*one, &Model::new()).await;
    assert_eq!(database.names().await.unwrap(), [""; 0]);

    let model = random_batches_read_back(&*one).await;
    assert_holds(&*other, &Model::new()).await;
    assert_eq!(database.names().await.unwrap(), ["one"]);
    large_batches_are_seen_whole(&*other).await;
    concurrent_gets_each_get_their_own_answer(&*one, &model).await;
    snapshots_stand_still(&database, &*one, &model).await;

    database.close().await;
    assert!(one.commit(vec![("late".into(), Some("late".into()))]).await.is_err());
    assert!(one.get_one("late".into()).await.is_err());
    let database = open().await;
    assert_holds(&*database.engine("one").await.unwrap(), &model).await;
    assert_eq!(database.names().await.unwrap(), ["one", "other"]);
    database.close().await;
}

async fn assert_holds(reader: &dyn Reader, model: &Model) {
    let rows = Pages::new(reader, engine::everything()).collect().await.unwrap();
    assert!(rows.iter().map(|(key, value)| (key, value)).eq(model), "{} rows against {}", rows.len(), model.len());
}

/// Short keys of bytes that text, signs and quoting get wrong, so that many are prefixes of others.
fn random_key(random: &mut StdRng) -> Bytes {
    const BYTES: [u8; 8] = [0, b'\'', b'A', b'\\', b'a', 0x80, 0xfe, 0xff];
    (0..random.random_range(1..=3)).map(|place| BYTES[random.random_range(0..if place == 0 { 7 } else { 8 })]).collect()
}

async fn random_batches_read_back(engine: &dyn Engine) -> Model {
    let (mut random, mut model) = (StdRng::seed_from_u64(1), Model::new());
    for _ in 0..150 {
        let mut batch = BTreeMap::new();
        for _ in 0..random.random_range(0..12) {
            let length = [0, 1, 100, 3000, 66_000][random.random_range(0..5)];
            let value = random.random_bool(0.7).then(|| Bytes::from(vec![random.random::<u8>(); length]));
            batch.insert(random_key(&mut random), value);
        }
        engine.commit(batch.clone().into_iter().collect()).await.unwrap();
        for (key, value) in batch {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }

        let mut keys: Vec<_> = (0..random.random_range(0..6)).map(|_| random_key(&mut random)).collect();
        keys.extend(keys.first().cloned());
        let expected: Vec<_> = keys.iter().map(|key| model.get(key).cloned()).collect();
        assert!(engine.get(keys.clone()).await.unwrap() == expected, "{keys:?}");

        let (span, limit) =
            (random_key(&mut random)..random_key(&mut random), [0, 1, 7, usize::MAX][random.random_range(0..4)]);
        let expected = model.iter().filter(|(key, _)| span.contains(*key)).take(limit);
        let rows = engine.range(span.clone(), limit).await.unwrap();
        assert!(rows.iter().map(|(key, value)| (key, value)).eq(expected), "{span:?}, {limit}");
    }
    assert_holds(engine, &model).await;
    model
}

/// Each batch moves every value to another key.
async fn large_batches_are_seen_whole(engine: &dyn Engine) {
    const ROWS: usize = 2000;
    let key = |round: usize, row: usize| Bytes::from(format!("{round}{row:0250}"));
    let batch = |round: usize| -> Batch {
        let deletes = (0..ROWS).map(|row| (key(round - 1, row), None));
        deletes.chain((0..ROWS).map(|row| (key(round, row), Some(vec![round as u8; 1000].into())))).collect()
    };
    engine.commit(batch(1)).await.unwrap();
    let writing = async {
        for round in 2..=5 {
            engine.commit(batch(round)).await.unwrap();
        }
    };
    let reading = async {
        loop {
            let ends = (1..=5).flat_map(|round| [key(round, 0), key(round, ROWS - 1)]).collect();
            let found: Vec<_> = engine.get(ends).await.unwrap().into_iter().flatten().collect();
            assert!(found.len() == 2 && found[0] == found[1], "half a batch is visible");
            if found[0][0] == 5 {
                break;
            }
        }
    };
    tokio::join!(writing, reading);
}

async fn concurrent_gets_each_get_their_own_answer(engine: &dyn Engine, model: &Model) {
    let mut random = StdRng::seed_from_u64(2);
    let keys: Vec<_> = (0..1500).map(|_| random_key(&mut random)).collect();
    let values = join_all(keys.iter().map(|key| engine.get_one(key.clone()))).await;
    assert!(keys.iter().zip(values).all(|(key, value)| value.unwrap().as_ref() == model.get(key)));
}

async fn snapshots_stand_still(database: &dyn Database, engine: &dyn Engine, model: &Model) {
    let own = engine.snapshot().await.unwrap();
    let both = database.snapshots(&["one".into(), "never written".into()]).await.unwrap();
    engine.commit(model.keys().map(|key| (key.clone(), None)).collect()).await.unwrap();
    assert_holds(engine, &Model::new()).await;
    assert_holds(&*own, model).await;
    assert_holds(&*both[0], model).await;
    assert_holds(&*both[1], &Model::new()).await;
    let (key, value) = model.first_key_value().unwrap();
    assert_eq!(own.get_one(key.clone()).await.unwrap().as_ref(), Some(value));
    engine.commit(model.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect()).await.unwrap();
}

/// Checks an empty blob store for all that volumes ask of one.
pub async fn check_blob_store(objects: Arc<dyn ObjectStore>) {
    let listed = async |folder: &str| {
        let paths = objects.list(Some(&folder.into())).map_ok(|object| object.location.to_string());
        let mut paths: Vec<_> = paths.try_collect().await.unwrap();
        paths.sort();
        paths
    };
    let is_missing = |result| matches!(result, Err(object_store::Error::NotFound { .. }));
    let (path, mut random) = (Path::from("volume/0/large"), StdRng::seed_from_u64(3));
    assert!(is_missing(objects.get_range(&path, 0..1).await));
    assert_eq!(listed("volume").await, [""; 0]);

    let data: Bytes = (0..1 << 19).flat_map(|_| random.random::<u64>().to_le_bytes()).collect();
    // A put whose answer was lost is sent again.
    for _ in 0..2 {
        objects.put(&path, data.clone().into()).await.unwrap();
    }
    for part in [0..data.len(), 0..1, 65_536..131_072, data.len() - 1..data.len()] {
        let read = objects.get_range(&path, part.start as u64..part.end as u64).await.unwrap();
        assert!(read == data[part.clone()], "{part:?}");
    }

    let others: Vec<_> = (10..50).map(|number| format!("volume/1/{number}")).collect();
    let put = async |name: &String| objects.put(&name.as_str().into(), name.clone().into()).await.unwrap();
    join_all(others.iter().chain([&"volume2/0/near".into()]).map(put)).await;
    assert_eq!(listed("volume").await, [vec![path.to_string()], others.clone()].concat());

    objects.delete(&path).await.unwrap();
    assert!(is_missing(objects.get_range(&path, 0..1).await));
    assert!(matches!(objects.delete(&path).await, Ok(()) | Err(object_store::Error::NotFound { .. })));
    assert_eq!(listed("volume").await, others);
}
