//! Owning maps. Each claim raises their epochs, which fences every earlier owner.

use std::{collections::BTreeMap, sync::Arc};

use async_trait::async_trait;
use farwalk_namei::{Errno, Error, Result};

use super::{
    Member, Postgres,
    map::Map,
    pool::{PATIENCE, column},
};
use crate::{
    Tenure,
    engine::{Database, Engine},
};

const MAKE: &str = "INSERT INTO farwalk_maps (name) SELECT wanted FROM unnest($1::text[]) AS wanted
    WHERE NOT EXISTS (SELECT 1 FROM farwalk_maps WHERE name = wanted) ON CONFLICT (name) DO NOTHING";
const CLAIM: &str = "UPDATE farwalk_maps SET owner = $1, epoch = epoch + 1, batch = 0
    WHERE name = ANY($2) AND (owner IS NULL OR owner = $1) RETURNING name, id, epoch";
const RELEASE: &str = "UPDATE farwalk_maps SET owner = NULL
    WHERE (id, epoch) IN (SELECT * FROM unnest($1::int4[], $2::int8[]))";

/// Some maps that this process owns. As a [`Database`], it has only their engines.
pub struct Claim {
    database: Postgres,
    maps: BTreeMap<String, Arc<Map>>,
    tenure: Arc<Tenure>,
}

impl Member {
    /// Claims all of these maps or, if another member has any of them, none. This member's own
    /// earlier claims on them must be over.
    pub async fn claim(&self, names: &[String]) -> Result<Option<Arc<Claim>>> {
        let (database, tenure) = (&self.database, self.tenure());
        database.0.control.attempt(&[(MAKE, &[&names])], PATIENCE).await?;
        let mut maps = BTreeMap::new();
        for row in database.0.control.attempt(&[(CLAIM, &[&self.id(), &names])], PATIENCE).await? {
            let name: String = column(&row, 0)?;
            let map = Map::new(database.clone(), name.clone(), column(&row, 1)?, column(&row, 2)?, tenure.clone());
            maps.insert(name, Arc::new(map));
        }
        let claim = Claim { database: database.clone(), maps, tenure };
        if names.iter().all(|name| claim.maps.contains_key(name)) {
            return Ok(Some(Arc::new(claim)));
        }
        claim.release().await.map(|()| None)
    }
}

impl Claim {
    /// How long it holds.
    pub fn tenure(&self) -> &Arc<Tenure> {
        &self.tenure
    }

    /// Ends its tenure, and then lets others claim the maps.
    pub async fn release(&self) -> Result<()> {
        self.tenure.end();
        let (ids, epochs): (Vec<_>, Vec<_>) = self.maps.values().map(|map| (map.id, map.epoch)).unzip();
        self.database.0.control.attempt(&[(RELEASE, &[&ids, &epochs])], PATIENCE).await.map(drop)
    }
}

#[async_trait]
impl Database for Claim {
    async fn engine(&self, name: &str) -> Result<Arc<dyn Engine>> {
        let map = self.maps.get(name).ok_or_else(|| Error::new(Errno::EBUSY, format_args!("{name} is not claimed")))?;
        Ok(map.clone())
    }

    async fn names(&self) -> Result<Vec<String>> {
        self.database.names().await
    }

    async fn has_readers(&self) -> Result<bool> {
        self.database.has_readers().await
    }
}
